//! Decides when to stimulate: live updates in, decisions out. No I/O and no clock.

mod rule;
#[cfg(test)]
mod tests;

pub use rule::{Hours, Rule, Train};

use crate::dsp::{Quality, TICK_SECONDS};
use crate::{random::Random, scorer::Update, stage::Stage};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// After bad or missing signal, filters and the newest part of the window need this long to clear.
const SETTLE_SECONDS: f64 = 4.0;
/// Even with a restored calibration, the window must fill and a changed gain must have time to show.
const STARTING_SECONDS: f64 = 12.0;
/// Without usable signal for this long, nobody knows whether the animal slept on.
const LOST_SECONDS: f64 = 30.0;
/// Wake must last this long to count as waking, and a bout must stay away this long to be over.
const WAKING_SECONDS: f64 = 2.0;
const LEAVING_SECONDS: f64 = 1.0;
/// Mice often stir shortly before REM. A waking briefer than the first of these does not wipe out the sleep before it,
/// once the animal has slept again for the second.
const AROUSAL_SECONDS: f64 = 16.0;
const RESUMED_SECONDS: f64 = 10.0;

/// Why a stimulus was withheld or ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    WarmUp,
    Stale,
    Gap,
    BadSignal,
    NoPrecedingSleep,
    NotArmed,
    OutsideHours,
    Refractory,
    HourlyLimit,
    BoutEnded,
    Duration,
    Stopped,
}

impl Reason {
    pub const SUPPRESSING: [Self; 10] = {
        use Reason::*;
        [WarmUp, Stale, Gap, BadSignal, NoPrecedingSleep, NotArmed, OutsideHours, Refractory, HourlyLimit, BoutEnded]
    };

    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    Fire {
        sham: bool,
    },
    Suppress(Reason),
    /// The stimulus or sham trial is over.
    End(Reason),
}

/// What the rules cannot know from the signal.
#[derive(Clone, Copy)]
pub struct Circumstances<'a> {
    /// The data is arriving on time: neither late nor in a rush.
    pub fresh: bool,
    pub local_time: &'a dyn Fn(f64) -> jiff::civil::Time,
}

/// What a rule must remember across a restart. Times are seconds on the animal's clock, and so may be negative.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    /// Trials so far, which places the next in the sham sequence.
    pub trials: u64,
    /// Starts of the trials in the last hour.
    pub starts: VecDeque<f64>,
    pub last_end: Option<f64>,
}

impl Memory {
    pub fn shifted(mut self, seconds: f64) -> Self {
        self.starts.iter_mut().chain(&mut self.last_end).for_each(|time| *time += seconds);
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Seconds at or above the threshold so far.
    Watching(f64),
    /// A bout was found; the stimulus is due at this time.
    Delayed(f64),
    /// This bout has had its decision.
    Decided,
}

/// What all of an animal's rules know about it.
#[derive(Clone, Copy, Debug, Default)]
struct Context {
    now: Update,
    asleep: f64,
    /// The sleep before the latest arousal.
    earlier_sleep: f64,
    awake: f64,
    unusable: f64,
    last_pre_rem: Option<f64>,
    /// What was last wrong with the signal, and until when that counts.
    trouble: Option<(Reason, f64)>,
}

impl Context {
    fn observe(&mut self, update: &Update) {
        let stage = update.p.best();
        self.now = *update;
        let trouble = match update.quality {
            Quality::Missing => Some((Reason::Gap, SETTLE_SECONDS)),
            _ if !stage.is_known() => Some((Reason::BadSignal, SETTLE_SECONDS)),
            Quality::Patched => Some((Reason::Gap, TICK_SECONDS)),
            _ => None,
        };
        let longest = trouble.map(|(reason, seconds)| (reason, update.time + seconds));
        self.trouble =
            self.trouble.into_iter().chain(longest).filter(|t| t.1 > update.time).max_by(|a, b| a.1.total_cmp(&b.1));
        // Artifacts neither add to the sleep before a bout nor break it.
        match stage {
            Stage::Wake => (self.awake, self.unusable) = (self.awake + TICK_SECONDS, 0.0),
            // Nor does REM add to it, or wake that is taken for REM would come to vouch for itself.
            Stage::Rem => (self.awake, self.unusable) = (0.0, 0.0),
            Stage::Nrem | Stage::PreRem => {
                (self.asleep, self.awake, self.unusable) = (self.asleep + TICK_SECONDS, 0.0, 0.0)
            }
            _ => self.unusable += TICK_SECONDS,
        }
        if self.awake >= WAKING_SECONDS || self.unusable >= LOST_SECONDS {
            let is_brief = self.awake < AROUSAL_SECONDS && self.unusable < LOST_SECONDS;
            self.earlier_sleep = if is_brief { self.earlier_sleep + self.asleep } else { 0.0 };
            (self.asleep, self.last_pre_rem) = (0.0, None);
        }
        if stage == Stage::PreRem {
            self.last_pre_rem = Some(update.time);
        }
    }

    fn slept(&self) -> f64 {
        self.asleep + if self.asleep >= RESUMED_SECONDS { self.earlier_sleep } else { 0.0 }
    }

    fn unsafe_to_stimulate(&self, fresh: bool) -> Option<Reason> {
        let warm_up = (!self.now.calibrated).then_some(Reason::WarmUp);
        self.trouble.map(|trouble| trouble.0).or(warm_up).or((!fresh).then_some(Reason::Stale))
    }
}

struct Runner {
    rule: Rule,
    memory: Memory,
    phase: Phase,
    below: f64,
    /// The sleep that came before the present run of high probability.
    slept: f64,
    /// Whether this bout was already reported as hidden by bad signal.
    reported: bool,
    running_until: Option<f64>,
}

impl Runner {
    fn barred(&self, context: &Context, circumstances: Circumstances) -> Option<Reason> {
        let (rule, time) = (&self.rule, context.now.time);
        let resting =
            self.running_until.is_some() || self.memory.last_end.is_some_and(|end| time < end + rule.refractory);
        let in_last_hour = self.memory.starts.iter().filter(|&&start| time - start < 3600.0).count();
        let limits = [
            (Reason::OutsideHours, rule.hours.is_some_and(|hours| !hours.contains((circumstances.local_time)(time)))),
            (Reason::Refractory, resting),
            (Reason::HourlyLimit, in_last_hour >= rule.max_per_hour as usize),
        ];
        context
            .unsafe_to_stimulate(circumstances.fresh)
            .or(limits.into_iter().find(|limit| limit.1).map(|limit| limit.0))
    }

    fn decide(&mut self, context: &Context, circumstances: Circumstances, sham: bool) -> Decision {
        self.phase = Phase::Decided;
        if let Some(reason) = self.barred(context, circumstances) {
            return Decision::Suppress(reason);
        }
        let (time, memory) = (context.now.time, &mut self.memory);
        memory.starts.retain(|&start| time - start < 3600.0);
        memory.starts.push_back(time);
        memory.trials += 1;
        (memory.last_end, self.running_until) = (Some(time + self.rule.duration), Some(time + self.rule.duration));
        Decision::Fire { sham }
    }

    fn end(&mut self, time: f64, reason: Reason) -> Option<Decision> {
        self.memory.last_end = Some(self.running_until.take()?.min(time));
        Some(Decision::End(reason))
    }

    /// Ends a running stimulus when its time is up or it is no longer safe. A stimulus often puts its own artifact on
    /// the signal, so an artifact does not end it; flat or missing signal does.
    fn supervise(&mut self, now: &Update, fresh: bool) -> Option<Decision> {
        let reason = match now.quality {
            _ if now.time >= self.running_until? => Reason::Duration,
            Quality::Missing => Reason::Gap,
            Quality::Flat | Quality::Invalid => Reason::BadSignal,
            _ if !fresh => Reason::Stale,
            _ if self.rule.until_bout_ends && self.rule.yoked_to.is_none() && self.below >= LEAVING_SECONDS => {
                Reason::BoutEnded
            }
            _ => return None,
        };
        self.end(now.time, reason)
    }

    fn watch(&mut self, context: &Context, circumstances: Circumstances, slept: f64) -> Option<Decision> {
        let (rule, now) = (&self.rule, &context.now);
        let p = now.p.of(rule.stage) + if rule.stage == Stage::Nrem { now.p.of(Stage::PreRem) } else { 0.0 };
        self.below = if p < rule.release() { self.below + TICK_SECONDS } else { 0.0 };
        // Bad signal in the middle of a bout must not make its second half a new onset.
        let over = self.below >= LEAVING_SECONDS && (context.trouble.is_none() || context.unusable >= LOST_SECONDS);
        self.reported &= !over;
        match self.phase {
            Phase::Watching(_) if p < rule.threshold => self.phase = Phase::Watching(0.0),
            Phase::Watching(_) if context.trouble.is_some() => {
                self.phase = Phase::Watching(0.0);
                return context
                    .trouble
                    .filter(|_| !std::mem::replace(&mut self.reported, true))
                    .map(|t| Decision::Suppress(t.0));
            }
            Phase::Watching(held) => {
                self.slept = if held == 0.0 { slept } else { self.slept };
                self.phase = Phase::Watching(held + TICK_SECONDS);
                if held + TICK_SECONDS >= rule.hold {
                    let armed = rule
                        .armed_by_pre_rem
                        .is_none_or(|within| context.last_pre_rem.is_some_and(|seen| now.time - seen <= within));
                    let unmet = [
                        (Reason::WarmUp, !now.calibrated),
                        (Reason::NoPrecedingSleep, self.slept < rule.preceding_sleep()),
                        (Reason::NotArmed, !armed),
                    ];
                    if let Some((reason, _)) = unmet.into_iter().find(|unmet| unmet.1) {
                        self.phase = Phase::Decided;
                        return Some(Decision::Suppress(reason));
                    }
                    self.phase = Phase::Delayed(now.time + rule.delay);
                }
            }
            Phase::Delayed(_) if over => {
                self.phase = Phase::Watching(0.0);
                return Some(Decision::Suppress(Reason::BoutEnded));
            }
            Phase::Delayed(_) if context.trouble.is_some() => {
                self.phase = Phase::Decided;
                return context.trouble.map(|trouble| Decision::Suppress(trouble.0));
            }
            Phase::Decided if over => self.phase = Phase::Watching(0.0),
            Phase::Delayed(_) | Phase::Decided => {}
        }
        let due = matches!(self.phase, Phase::Delayed(due) if now.time >= due && self.below == 0.0);
        due.then(|| {
            let sham = Random::new(self.rule.seed, self.memory.trials).chance(self.rule.sham);
            self.decide(context, circumstances, sham)
        })
    }
}

/// One animal's rules.
pub struct Triggers {
    context: Context,
    runners: Vec<Runner>,
}

impl Triggers {
    pub fn new(rules: &[Rule]) -> Self {
        let context = Context { trouble: Some((Reason::WarmUp, STARTING_SECONDS)), ..Context::default() };
        let mut triggers = Self { context, runners: Vec::new() };
        triggers.set_rules(rules);
        triggers
    }

    /// Changes the rules. One that keeps its name keeps its memory; one that changes waits for the next bout.
    /// Running stimuli must have been ended with [`Triggers::stop`].
    pub fn set_rules(&mut self, rules: &[Rule]) {
        let mut old = std::mem::take(&mut self.runners);
        let phase = if self.context.now.time > 0.0 { Phase::Decided } else { Phase::Watching(0.0) };
        for rule in rules {
            self.runners.push(
                match old.iter().position(|runner| runner.rule.name == rule.name).map(|at| old.swap_remove(at)) {
                    Some(runner) if runner.rule == *rule => runner,
                    earlier => {
                        let memory = earlier.map(|runner| runner.memory).unwrap_or_default();
                        Runner {
                            rule: rule.clone(),
                            memory,
                            phase,
                            below: 0.0,
                            slept: 0.0,
                            reported: false,
                            running_until: None,
                        }
                    }
                },
            );
        }
    }

    pub fn time(&self) -> f64 {
        self.context.now.time
    }

    /// Whether the next update can fire a rule.
    pub fn is_poised(&self) -> bool {
        self.runners.iter().filter(|runner| runner.rule.yoked_to.is_none()).any(|Runner { rule, phase, .. }| {
            match *phase {
                Phase::Watching(held) => held + TICK_SECONDS >= rule.hold && rule.delay == 0.0,
                Phase::Delayed(due) => self.time() + TICK_SECONDS >= due,
                Phase::Decided => false,
            }
        })
    }

    pub fn memories(&self) -> impl Iterator<Item = (&Rule, &Memory)> {
        self.runners.iter().map(|runner| (&runner.rule, &runner.memory))
    }

    pub fn restore(&mut self, name: &str, memory: &Memory) {
        self.runners
            .iter_mut()
            .filter(|runner| runner.rule.name == name)
            .for_each(|runner| runner.memory = memory.clone());
    }

    pub fn update(&mut self, update: &Update, circumstances: Circumstances, emit: &mut impl FnMut(&Rule, Decision)) {
        let slept = self.context.slept();
        self.context.observe(update);
        for runner in &mut self.runners {
            let ended = runner.supervise(update, circumstances.fresh);
            let decided =
                if runner.rule.yoked_to.is_none() { runner.watch(&self.context, circumstances, slept) } else { None };
            ended.into_iter().chain(decided).for_each(|decision| emit(&runner.rule, decision));
        }
    }

    /// Passes on a decision of `leader`, given as `ANIMAL/RULE`. A yoked animal's own safeguards and limits still hold.
    pub fn follow(
        &mut self,
        leader: &str,
        decision: Decision,
        circumstances: Circumstances,
        emit: &mut impl FnMut(&Rule, Decision),
    ) {
        for runner in self.runners.iter_mut().filter(|runner| runner.rule.yoked_to.as_deref() == Some(leader)) {
            let own = match decision {
                Decision::Fire { sham } => Some(runner.decide(&self.context, circumstances, sham)),
                Decision::End(reason) => runner.end(self.context.now.time, reason),
                Decision::Suppress(_) => None,
            };
            own.into_iter().for_each(|decision| emit(&runner.rule, decision));
        }
    }

    /// Ends every running stimulus.
    pub fn stop(&mut self, reason: Reason, emit: &mut impl FnMut(&Rule, Decision)) {
        for runner in &mut self.runners {
            runner.end(self.context.now.time, reason).into_iter().for_each(|decision| emit(&runner.rule, decision));
        }
    }
}
