//! Carries out one animal's rules: judges whether the signal is fresh, and orders and ends stimuli.

use super::voice::Voice;
use crate::dsp::TICK_SECONDS;
use crate::scorer::{RECOVERY_SECONDS, Update};
use crate::stimulus::{Handle, Order, Reporter, Shape};
use crate::trigger::{Circumstances, Decision, Reason, Rule, Triggers};
use crate::{clock, event::What};
use crossbeam_channel::Sender;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// What reaches an animal from other threads.
pub enum Mail {
    Duties(Duties),
    Follow { leader: String, decision: Decision, issued: f64, live: bool },
    Failed { rule: String, output: String, cause: String },
}

#[derive(Clone)]
pub struct Mailbox {
    pub mail: Sender<Mail>,
    pub wake: Sender<()>,
}

impl Mailbox {
    pub fn post(&self, mail: Mail) {
        _ = self.mail.send(mail);
        _ = self.wake.try_send(());
    }

    pub fn reporter(&self, rule: &str, output: &str) -> Reporter {
        let (mailbox, rule, output) = (self.clone(), rule.to_string(), output.to_string());
        Arc::new(move |cause| mailbox.post(Mail::Failed { rule: rule.clone(), output: output.clone(), cause }))
    }
}

/// What a reload may change.
#[derive(Default)]
pub struct Duties {
    pub rules: Vec<Rule>,
    /// The animals that are yoked to one of these rules.
    pub followers: Vec<Mailbox>,
}

/// A stimulus that was ordered: its rule, its start, and its outputs.
type Running = (String, f64, Vec<(Handle, Reporter)>);

pub struct Conductor {
    pub triggers: Triggers,
    duties: Duties,
    outputs: Arc<BTreeMap<String, Handle>>,
    own: Mailbox,
    /// False in a rehearsal, where all signal counts as fresh and nothing is sent.
    live: bool,
    halting: Arc<AtomicBool>,
    max_lag: f64,
    lease: Arc<clock::Shared>,
    running: Vec<Running>,
    recovered_at: f64,
    /// Whether the rules' memory has changed since it was last saved.
    pub changed: bool,
}

impl Conductor {
    pub fn new(
        outputs: Arc<BTreeMap<String, Handle>>,
        own: Mailbox,
        live: bool,
        halting: Arc<AtomicBool>,
        max_lag: f64,
    ) -> Self {
        let (duties, lease, running) = Default::default();
        Self {
            triggers: Triggers::new(&[]),
            duties,
            outputs,
            own,
            live,
            halting,
            max_lag,
            lease,
            running,
            recovered_at: 0.0,
            changed: false,
        }
    }

    /// Whether the tick that ends at `time` may go into calibration.
    pub fn is_unstimulated(&self, time: f64) -> bool {
        self.running.is_empty() && time > self.recovered_at
    }

    fn is_fresh(&self) -> bool {
        !self.live || (clock::now() < self.lease.get() && !self.halting.load(Ordering::Relaxed))
    }

    fn decide(
        &mut self,
        voice: &Voice,
        fresh: bool,
        ask: impl FnOnce(&mut Triggers, Circumstances, &mut dyn FnMut(&Rule, Decision)),
    ) {
        let circumstances =
            Circumstances { fresh, local_time: &|time| clock::local(clock::wall(voice.born(time))).time() };
        let mut decisions = Vec::new();
        ask(&mut self.triggers, circumstances, &mut |rule, decision| decisions.push((rule.clone(), decision)));
        decisions.iter().for_each(|(rule, decision)| self.carry_out(voice, rule, *decision));
    }

    fn carry_out(&mut self, voice: &Voice, rule: &Rule, decision: Decision) {
        let (time, issued) = (self.triggers.time(), clock::now());
        match decision {
            Decision::Fire { sham: false } if self.live => {
                let order = |(name, handle): (&String, &Handle)| {
                    let (shape, reporter) =
                        (Shape { duration: rule.duration, train: rule.train }, self.own.reporter(&rule.name, name));
                    handle.start(Order { shape, issued, lease: self.lease.clone(), reporter: reporter.clone() });
                    (handle.clone(), reporter)
                };
                let ordered =
                    rule.outputs.iter().filter_map(|name| self.outputs.get_key_value(name)).map(order).collect();
                voice.mark_trigger(&rule.name, time);
                self.running.extend((!rule.outputs.is_empty()).then(|| (rule.name.clone(), time, ordered)));
            }
            Decision::End(reason) => {
                for (_, start, ordered) in self.running.extract_if(.., |running| running.0 == rule.name) {
                    // An output times a whole stimulus more finely than ticks can.
                    if reason != Reason::Duration || time - start < rule.duration {
                        ordered.iter().for_each(|(handle, reporter)| handle.stop(reporter));
                    }
                    self.recovered_at = time + RECOVERY_SECONDS;
                }
            }
            Decision::Fire { .. } | Decision::Suppress(_) => {}
        }
        if !matches!(decision, Decision::Suppress(_)) {
            self.changed = true;
            let leader = format!("{}/{}", voice.id, rule.name);
            self.duties.followers.iter().for_each(|follower| {
                follower.post(Mail::Follow { leader: leader.clone(), decision, issued, live: self.live })
            });
        }
        voice.say(What::decided(time, rule, decision, self.live));
    }

    pub fn update(&mut self, voice: &Voice, update: &Update) {
        let (born, racing) = (voice.born(update.time), voice.anchor.is_none_or(|anchor| anchor.0.racing));
        let on_time = !racing && clock::now() - born < self.max_lag;
        self.lease.set(if on_time { born.min(clock::now()) + TICK_SECONDS + self.max_lag } else { 0.0 });
        self.decide(voice, self.is_fresh(), |triggers, circumstances, mut emit| {
            triggers.update(update, circumstances, &mut emit)
        });
    }

    pub fn stop(&mut self, voice: &Voice, reason: Reason) {
        self.decide(voice, false, |triggers, _, mut emit| triggers.stop(reason, &mut emit));
    }

    /// Ends what runs if signal has stopped coming.
    pub fn watch(&mut self, voice: &Voice) {
        if !self.is_fresh() {
            self.stop(voice, if self.halting.load(Ordering::Relaxed) { Reason::Stopped } else { Reason::Stale });
        }
    }

    pub fn read(&mut self, voice: &Voice, mail: Mail) {
        match mail {
            Mail::Duties(duties) => {
                if duties.rules != self.duties.rules {
                    self.stop(voice, Reason::Stopped);
                    self.triggers.set_rules(&duties.rules);
                }
                for Rule { name, .. } in &duties.rules {
                    // Counters that exist from zero let a query see their first step.
                    ["false", "true"]
                        .iter()
                        .for_each(|sham| _ = voice.metrics.triggers.with_label_values(&[name, *sham]));
                    Reason::SUPPRESSING
                        .iter()
                        .for_each(|reason| _ = voice.metrics.suppressed.with_label_values(&[name, &reason.name()]));
                }
                self.duties = duties;
            }
            Mail::Follow { leader, decision, issued, live } => {
                let fresh = self.is_fresh() && (!self.live || (live && clock::now() - issued < self.max_lag));
                self.decide(voice, fresh, |triggers, circumstances, mut emit| {
                    triggers.follow(&leader, decision, circumstances, &mut emit)
                });
            }
            Mail::Failed { rule, output, cause } => {
                voice.say(What::OutputFailed { time: self.triggers.time(), rule, output, cause })
            }
        }
    }
}
