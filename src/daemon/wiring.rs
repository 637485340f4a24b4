//! Builds a daemon from its config: sinks, outputs, animals and sources, in that order.

use super::animal::Animal;
use super::conductor::{Conductor, Duties, Mail, Mailbox};
use super::crew::Job;
use super::{Daemon, team, voice::Voice};
use crate::model::{Mode, Model};
use crate::signal::Role;
use crate::sink::record::{self, Recorder, State};
use crate::sink::{Sinks, outlets, queue, stdout, web};
use crate::source::{Feed, Tap, serial::Link};
use crate::stimulus::{Driver, Ports};
use crate::{clock, error::Error};
use std::collections::BTreeMap;
use std::sync::Arc;

impl Daemon {
    fn start_sinks(&mut self) -> Result<Arc<Sinks>, Error> {
        let (config, metrics, crew) = (&self.config, &self.metrics, &mut self.crew);
        let listener =
            Some(config.http.listen.as_deref()).filter(|&address| address != Some("off")).map(web::bind).transpose()?;
        let (events, inbox) = queue("stdout", stdout::CAPACITY, metrics);
        let mut sinks = Sinks { stdout: events, outlets: None, board: None, recorder: None };
        crew.spawn(Job::Stdout, "stdout", move || Ok(stdout::print(inbox)?))?;
        if let Some(settings) = &config.record {
            let recorder = Recorder::new(settings, config.animals.keys(), config.to_json(), metrics)?;
            let (entries, inbox) = queue("recorder", record::CAPACITY, metrics);
            self.disk = Some(super::Disk::new(&settings.dir, recorder.idle.clone(), metrics));
            sinks.recorder = Some(entries);
            crew.spawn(Job::Sink, "recorder", move || {
                recorder.run(inbox);
                Ok(())
            })?;
        }
        if config.lsl.outlets {
            let (queues, publishers) = outlets::open(config.animals.keys(), metrics)?;
            sinks.outlets = Some(queues);
            for publisher in publishers {
                crew.spawn(Job::Sink, "outlets", move || {
                    publisher.run();
                    Ok(())
                })?;
            }
        }
        if let Some(listener) = listener {
            let (site, (news, inbox)) =
                (web::Site::new(config.animals.keys(), metrics), queue("page", web::CAPACITY, metrics));
            let served = site.clone();
            sinks.board = Some(news);
            crew.spawn(Job::Server, "http", move || Ok(served.serve(listener)?))?;
            crew.spawn(Job::Server, "page", move || {
                site.follow(inbox);
                Ok(())
            })?;
        }
        Ok(Arc::new(sinks))
    }

    fn start_outputs(&mut self, links: &BTreeMap<String, Arc<Link>>) -> Result<(), Error> {
        let (config, mut ports, mut handles) = (&self.config, Ports::default(), BTreeMap::new());
        for (name, settings) in &config.outputs {
            let device =
                settings.device(&mut ports, |source| Some((config.amplifier(source)?, links.get(source).cloned())));
            let (mut driver, handle) = Driver::new(name, device, &self.metrics);
            driver.reporter = config.animals.values().zip(&self.mailboxes).find_map(|(animal, mailbox)| {
                animal
                    .rules
                    .iter()
                    .find(|rule| rule.outputs.contains(name))
                    .map(|rule| mailbox.reporter(&rule.name, name))
            });
            handles.insert(name.clone(), handle);
            self.crew.spawn(Job::Output, &format!("output {name}"), move || {
                driver.run();
                Ok(())
            })?;
        }
        self.outputs = Arc::new(handles);
        Ok(())
    }

    pub(super) fn hand_out_rules(&self) {
        let animals = || self.config.animals.iter().zip(&self.mailboxes);
        for ((id, animal), mailbox) in animals() {
            let prefix = format!("{id}/");
            let follows =
                |rule: &crate::trigger::Rule| rule.yoked_to.as_ref().is_some_and(|leader| leader.starts_with(&prefix));
            let followers = animals()
                .filter(|((_, other), _)| other.rules.iter().any(follows))
                .map(|(_, mailbox)| mailbox.clone())
                .collect();
            mailbox.post(Mail::Duties(Duties { rules: animal.rules.clone(), followers }));
        }
    }

    pub(super) fn start(&mut self) -> Result<(), Error> {
        let (config, models) = (self.config.clone(), self.config.models()?);
        // Compiled now, so that the first samples do not wait for it.
        Model::built_in(&[Role::Eeg, Role::Emg]).stream(Mode::Streamed(1))?;
        let saved = |id: &String| config.record.as_ref().map_or(Ok(None), |record| State::load(&record.dir, id));
        let saved = config.animals.keys().map(saved).collect::<Result<Vec<_>, _>>()?;
        let sinks = self.start_sinks()?;
        self.sinks = Some(sinks.clone());

        let wakes =
            Vec::from_iter((0..crate::cores().min(config.animals.len())).map(|_| crossbeam_channel::bounded(1)));
        let (mail, inboxes): (Vec<_>, Vec<_>) = config.animals.keys().map(|_| crossbeam_channel::unbounded()).unzip();
        self.mailboxes = mail
            .into_iter()
            .zip(wakes.iter().cycle())
            .map(|(mail, wake)| Mailbox { mail, wake: wake.0.clone() })
            .collect();
        self.hand_out_rules();
        let links = config.sources.keys().map(|name| (name.clone(), Arc::new(Link::new(config.pins(name))))).collect();
        self.start_outputs(&links)?;

        let (mut taps, mut teams) = (BTreeMap::<_, Vec<_>>::new(), Vec::from_iter(wakes.iter().map(|_| Vec::new())));
        for (index, (((id, settings), inbox), saved)) in config.animals.iter().zip(inboxes).zip(saved).enumerate() {
            let (metrics, mailbox) = (self.metrics.animal(id), &self.mailboxes[index]);
            metrics.source.set(Some("waiting for its source"));
            let model = settings.model.as_ref().and_then(|path| models.get(path)).cloned();
            let needed = model.as_ref().map(|model| model.metadata.channels.clone());
            let (tap, ring) =
                Tap::new(id.as_str().into(), settings.wanted(), needed, mailbox.wake.clone(), metrics.clone());
            taps.entry(&settings.source).or_default().push(tap);
            let live = !config.sources[&settings.source].is_rehearsal();
            let conductor = Conductor::new(
                self.outputs.clone(),
                mailbox.clone(),
                live,
                self.halting.clone(),
                config.scoring.max_lag,
            );
            let voice = Voice { index, id: id.as_str().into(), sinks: sinks.clone(), metrics, anchor: None };
            let mut animal = Animal::new(voice, conductor, ring, inbox, config.scoring);
            (animal.model, animal.saved) = (model, saved);
            teams[index % wakes.len()].push(animal);
        }
        for (animals, (_, wake)) in teams.into_iter().zip(wakes) {
            let progress = Arc::new(clock::Shared::default());
            self.progress.push(progress.clone());
            self.crew.spawn(Job::Scoring, "scoring", move || Ok(team::work(animals, &wake, &progress)?))?;
        }
        for (name, taps) in taps {
            let (source, link, alone) = (config.sources[name].clone(), links[name].clone(), config.sources.len() == 1);
            let mut feed = Feed::new(name, taps, self.stopping.clone(), config.scoring.max_lag);
            self.crew.spawn(
                Job::Source,
                &format!("source {name}"),
                move || Ok(source.run(&mut feed, &link, alone)?),
            )?;
        }
        Ok(())
    }
}
