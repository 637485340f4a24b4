use super::{Decision::*, Reason::*, *};
use crate::stage::{Probabilities, Stage::*};
use proptest::prelude::*;

const FIRE: Decision = Fire { sham: false };

/// One rule, fed stage after stage. The day starts at noon.
struct Bench {
    triggers: Triggers,
    now: Update,
    fresh: bool,
    log: Vec<(f64, Decision)>,
}

fn noon(seconds: f64) -> jiff::civil::Time {
    jiff::civil::time(12, 0, 0, 0).wrapping_add(crate::clock::seconds(seconds))
}

fn rule() -> Rule {
    Rule { threshold: 0.7, hold: 1.0, ..Rule::default() }
}

impl Bench {
    /// After a minute of NREM.
    fn new(rule: Rule) -> Self {
        let mut bench = Self {
            triggers: Triggers::new(&[rule]),
            now: Update { calibrated: true, ..Update::default() },
            fresh: true,
            log: Vec::new(),
        };
        bench.stay(Nrem, 60.0);
        bench
    }

    fn feed(&mut self, p: Probabilities, quality: Quality, seconds: f64) -> &mut Self {
        for _ in 0..crate::dsp::ticks(seconds) {
            self.now = Update { time: self.now.time + TICK_SECONDS, p, quality, ..self.now };
            let circumstances = Circumstances { fresh: self.fresh, local_time: &noon };
            self.triggers.update(&self.now, circumstances, &mut |_, decision| self.log.push((self.now.time, decision)));
        }
        self
    }

    fn stay(&mut self, stage: Stage, seconds: f64) -> &mut Self {
        self.feed(
            Probabilities::certain(stage),
            if stage == Unscored { Quality::Missing } else { Quality::Good },
            seconds,
        )
    }

    fn rem(&mut self, p: f32, seconds: f64) -> &mut Self {
        self.feed(Probabilities([0.0, 1.0 - p, 0.0, p, 0.0]), Quality::Good, seconds)
    }

    fn bouts(&mut self, count: usize, pause: f64) -> &mut Self {
        (0..count).for_each(|_| _ = self.stay(Rem, 5.0).stay(Nrem, pause));
        self
    }

    /// The decisions, without the ends of stimuli.
    fn decided(&self) -> Vec<Decision> {
        self.log.iter().map(|entry| entry.1).filter(|decision| !matches!(decision, End(_))).collect()
    }
}

#[test]
fn one_bout_fires_once_after_the_hold_however_it_wavers() {
    assert_eq!(
        Bench::new(rule()).rem(0.9, 0.75).rem(0.6, 1.0).rem(0.9, 30.0).rem(0.4, 30.0).rem(0.9, 30.0).log,
        [(62.75, FIRE), (63.75, End(Duration))]
    );
}

#[test]
fn rem_needs_sleep_before_it_but_artifacts_and_arousals_do_not_break_that() {
    assert_eq!(
        Bench::new(rule()).stay(Wake, 30.0).stay(Nrem, 12.0).stay(Rem, 9.0).decided(),
        [Suppress(NoPrecedingSleep)]
    );
    assert_eq!(
        Bench::new(rule()).stay(Wake, 5.0).stay(Nrem, 3.0).stay(Rem, 9.0).decided(),
        [Suppress(NoPrecedingSleep)]
    );
    assert_eq!(Bench::new(rule()).stay(Wake, 5.0).stay(Nrem, 12.0).stay(Rem, 9.0).decided(), [FIRE]);
    assert_eq!(Bench::new(rule()).stay(Artifact, 12.0).stay(Rem, 9.0).decided(), [Suppress(BadSignal), FIRE]);
    assert_eq!(
        Bench::new(rule()).stay(Unscored, 60.0).stay(Rem, 9.0).decided(),
        [Suppress(Gap), Suppress(NoPrecedingSleep)]
    );
}

#[test]
fn arming_delay_and_hours_are_kept() {
    let armed = || Bench::new(Rule { armed_by_pre_rem: Some(20.0), ..rule() });
    assert_eq!(armed().bouts(1, 30.0).stay(PreRem, 5.0).bouts(1, 30.0).decided(), [Suppress(NotArmed), FIRE]);
    let delayed = || Bench::new(Rule { delay: 10.0, ..rule() });
    assert_eq!(delayed().stay(Rem, 11.0).log, [(71.0, FIRE)]);
    assert_eq!(delayed().bouts(1, 30.0).decided(), [Suppress(BoutEnded)]);
    assert_eq!(delayed().stay(Rem, 3.0).stay(Unscored, 0.25).stay(Rem, 30.0).decided(), [Suppress(Gap)]);
    let hours = Some(Hours::try_from("19:00-12:02".to_string()).unwrap());
    assert_eq!(Bench::new(Rule { hours, ..rule() }).bouts(2, 60.0).decided(), [FIRE, Suppress(OutsideHours)]);
}

#[test]
fn refractory_time_and_the_hourly_limit_hold() {
    assert_eq!(
        Bench::new(Rule { refractory: 100.0, ..rule() }).bouts(3, 55.0).decided(),
        [FIRE, Suppress(Refractory), FIRE]
    );
    assert_eq!(
        Bench::new(Rule { max_per_hour: 2, ..rule() }).bouts(4, 1300.0).decided(),
        [FIRE, FIRE, Suppress(HourlyLimit), FIRE]
    );
}

#[test]
fn a_stimulus_ends_with_its_bout_its_limit_or_the_signal() {
    let end = |then: fn(&mut Bench) -> &mut Bench| {
        then(Bench::new(Rule { until_bout_ends: true, duration: 50.0, ..rule() }).stay(Rem, 10.0)).log[1]
    };
    assert_eq!(end(|bench| bench.stay(Wake, 5.0)), (71.25, End(BoutEnded)));
    assert_eq!(end(|bench| bench.stay(Rem, 99.0)), (111.0, End(Duration)));
    assert_eq!(end(|bench| bench.stay(Unscored, 1.0)), (70.25, End(Gap)));
    assert_eq!(end(|bench| bench.feed(Probabilities::certain(Artifact), Quality::Flat, 1.0)), (70.25, End(BadSignal)));
}

#[test]
fn the_sham_sequence_follows_its_seed_across_a_restart() {
    let shams = |seed| Rule { sham: 0.3, seed, ..rule() };
    let whole = Bench::new(shams(1)).bouts(400, 60.0).decided();
    assert!((95..145).contains(&whole.iter().filter(|&&decision| decision == Fire { sham: true }).count()));
    assert_ne!(Bench::new(shams(2)).bouts(400, 60.0).decided(), whole);
    let (mut first, mut second) = (Bench::new(shams(1)), Bench::new(shams(1)));
    let time = first.bouts(17, 60.0).now.time;
    second.triggers.restore("rem-onset", &first.triggers.memories().next().unwrap().1.clone().shifted(-time));
    assert_eq!(second.bouts(40, 60.0).decided(), whole[17..57]);
}

#[test]
fn a_yoked_rule_follows_its_leader_under_its_own_safeguards() {
    let mut bench = Bench::new(Rule { yoked_to: Some("a/r".into()), ..rule() });
    let follow = |bench: &mut Bench, leader| {
        let mut own = Vec::new();
        bench.triggers.follow(leader, FIRE, Circumstances { fresh: true, local_time: &noon }, &mut |_, decision| {
            own.push(decision)
        });
        own
    };
    assert_eq!(bench.bouts(1, 30.0).decided(), []);
    assert_eq!((follow(&mut bench, "b/r"), follow(&mut bench, "a/r")), (vec![], vec![FIRE]));
    assert_eq!(follow(bench.stay(Wake, 60.0).stay(Unscored, 1.0), "a/r"), [Suppress(Gap)]);
}

#[test]
fn a_changed_rule_keeps_its_limits_and_waits_for_the_next_bout() {
    let mut bench = Bench::new(rule());
    bench.stay(Rem, 30.0).triggers.set_rules(&[Rule { max_per_hour: 1, ..rule() }]);
    assert_eq!(bench.stay(Rem, 30.0).stay(Nrem, 30.0).stay(Rem, 5.0).decided(), [FIRE, Suppress(HourlyLimit)]);
}

#[test]
fn an_animal_is_poised_only_for_the_update_that_fires() {
    for (hold, delay) in [(0.5, 0.0), (1.5, 0.0), (1.0, 2.0)] {
        let mut bench = Bench::new(Rule { hold, delay, ..rule() });
        for _ in 0..40 {
            let (poised, before) = (bench.triggers.is_poised(), bench.decided().len());
            assert_eq!(poised, bench.stay(Rem, TICK_SECONDS).decided().len() > before, "at {}", bench.now.time);
        }
        assert_eq!(bench.decided(), [FIRE]);
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]

    #[test]
    fn nothing_fires_in_warm_up_or_on_stale_or_bad_signal(parts in prop::collection::vec((0..7usize, 0..18usize, 0..8u8, 0.25..12.0), 60)) {
        let mut bench = Bench::new(Rule { refractory: 0.0, preceding_sleep: Some(0.0), hold: 0.0, max_per_hour: 3600, ..rule() });
        let mut clear_from = 0.0;
        for (stage, quality, state, seconds) in parts {
            let (quality, before) = (Quality::ALL.get(quality).copied().unwrap_or_default(), bench.log.len());
            let stage = if quality.is_usable() { Stage::CLASSES.get(stage).copied().unwrap_or(Rem) } else { Artifact };
            (bench.fresh, bench.now.calibrated) = (state != 0, state != 1);
            bench.feed(Probabilities::certain(stage), quality, seconds);
            let is_safe = stage == Rem && quality == Quality::Good && state > 1;
            prop_assert!(bench.log[before..].iter().all(|&(time, decision)| decision != FIRE || (is_safe && time >= clear_from)));
            clear_from = if stage == Artifact { bench.now.time + SETTLE_SECONDS } else { clear_from };
        }
    }
}
