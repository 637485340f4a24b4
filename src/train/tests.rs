use super::dataset::Batch;
use super::graph::{Graph, is_statistic};
use super::net::{Net, Pass, Step};
use super::recipe::{Kind, Recipe};
use super::*;
use crate::dsp::{Input, LEVELS, TICK};
use crate::model::{Mode, Model};
use crate::testing::{in_project, mutate, seeded};
use crate::{formats::text::read_toml, random::Random};
use burn::tensor::Device;
use proptest::prelude::*;

pub fn recipe(name: &str) -> Recipe {
    let path =
        if name.starts_with("eeg") { format!("models/{name}.toml") } else { format!("config/recipes/{name}.toml") };
    let recipe: Recipe = read_toml(&in_project(&path)).unwrap().0;
    recipe.check().map(|()| recipe).unwrap()
}

#[test]
fn parameter_counts_are_the_papers() {
    let count = |name, statistics: bool| {
        Graph::new(&recipe(name).network)
            .parameters()
            .iter()
            .filter(|p| statistics || !is_statistic(&p.0))
            .map(|p| p.1)
            .sum::<usize>()
    };
    assert_eq!(count("grieger", false), 1_193_671);
    assert_eq!((count("slumbernet", true), count("slumbernet", false)), (5_345_011, 5_338_931));
}

#[test]
fn schedules_are_the_papers() {
    let check = |name, progress, losses: &[f64], expected: f64| {
        let training = recipe(name).training;
        assert!(
            (training.schedule.rate(progress, training.passes, losses) / expected - 1.0).abs() < 1e-9,
            "{name} at {progress}"
        );
    };
    [(0.5, 2.56e-5), (11.5, 2.56e-4), (21.5, 2.56e-4 * (-0.6f64).exp())]
        .into_iter()
        .for_each(|(at, rate)| check("grieger", at, &[], rate));
    [(2.5, 0.00064), (5.0, 0.00128), (9.0, 0.000256)]
        .into_iter()
        .for_each(|(at, rate)| check("schwabedal", at, &[], rate));
    [(3, 1e-6), (4, 5e-7), (7, 2.5e-7), (40, 1e-7)]
        .into_iter()
        .for_each(|(flat, rate)| check("slumbernet", 0.0, &vec![1.0; flat], rate));
}

#[test]
fn each_network_takes_a_step_downhill_and_exports_within_1e_4_at_full_size() {
    for name in ["grieger", "grieger-3", "schwabedal", "slumbernet", "eeg-emg", "eeg"] {
        let (Recipe { mut network, training, .. }, mut random) = (recipe(name), Random::new(1, 0));
        (network.dropout, network.trunk_dropout) = (0.0, 0.0);
        let (graph, metadata) = (Graph::new(&network), network.metadata());
        let (ticks, lanes, live) = (metadata.reach_ticks(), network.channels.len(), network.kind == Kind::Live);
        let mut noise = |count: usize| Vec::from_iter((0..count).map(|_| random.normal() as f32));
        let targets = graph
            .heads
            .iter()
            .map(|&head| graph.layers[head].channels.max(2))
            .map(|n| (0..2 * n).map(|at| f32::from(at % n == at / n)).collect());
        let batch = Batch {
            size: 2,
            input: noise(2 * ticks * if live { LEVELS } else { lanes * TICK }),
            targets: targets.collect(),
        };
        let (mut net, mut optimizer) = (
            Net::new(graph.clone(), &graph.initial_weights(&mut random), &Device::flex()),
            fit::optimizer(training.optimizer),
        );
        let step = Step { pass: Pass::Train, rate: 1e-6, l2: training.l2, clip: training.clip };
        let losses = [(); 2].map(|()| net.learn(&batch, &mut optimizer, step));
        assert!(losses[1] < losses[0], "{name}: {losses:?}");

        let (model, burn) =
            (Model::parse(name, &export::to_onnx(&network, &metadata, net.weights())).unwrap(), net.predict(&batch));
        let spoilt = if network.artifact_output { burn[1][0] } else { 0.0 };
        let mut stream = model.stream(Mode::Streamed(1)).unwrap();
        assert_eq!(stream.is_streamed(), network.kind != Kind::Residual, "{name}");
        let answers = (0..ticks).map(|tick| {
            let mut input = Input::BLANK;
            if live {
                input.levels = std::array::from_fn(|level| batch.input[level * ticks + tick]);
            } else {
                (0..lanes).for_each(|lane| input.wave[lane] = batch.input.as_chunks().0[lane * ticks + tick]);
            }
            stream.run(&[input]).unwrap()[0]
        });
        let heads = answers.reduce(|_, last| last).unwrap();
        for (tract, burn) in [heads.epoch, heads.live].iter().zip(&burn).take(1 + usize::from(live)) {
            assert!(
                network.classes.iter().zip(burn).all(|(&class, p)| (tract.of(class) - p * (1.0 - spoilt)).abs() < 1e-4),
                "{name}: {tract:?} {burn:?}"
            );
        }
    }
}

#[test]
fn folds_hold_each_animal_out_once() {
    let folds = run::held_out_groups(vec!["a", "b", "a", "c", "d", "e", "f", "g"], &recipe("slumbernet")).unwrap();
    let mut held = Vec::from_iter(folds.iter().flatten().map(String::as_str));
    held.sort_unstable();
    assert_eq!((folds.len(), held), (5, vec!["a", "b", "c", "d", "e", "f", "g"]));
}

/// The older layout, with one tensor `w` of two floats and a call to `os.system` beside it.
fn checkpoint() -> Vec<u8> {
    let tensor =
        b"ctorch._utils\n_rebuild_tensor_v2\n((U\x01sctorch\nFloatStorage\nU\x01kq\x00tQK\x00K\x02\x85K\x01\x85tR";
    let call = b"U\x01xcos\nsystem\nU\x04halt\x85R";
    [
        &b"N.N.N.\x80\x02}(U\x01w"[..],
        tensor,
        call,
        b"u.](U\x01ke.\x02\0\0\0\0\0\0\0",
        &1f32.to_le_bytes(),
        &2f32.to_le_bytes(),
    ]
    .concat()
}

#[test]
fn a_pickle_is_only_data() {
    let parsed = torch::Checkpoint::parse(&checkpoint()).unwrap();
    assert_eq!((parsed.tensor("w"), parsed.tensor("x")), (Some(vec![1.0, 2.0]), None));
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn a_damaged_checkpoint_gives_no_more_than_it_holds(seed: u64) {
        let bytes = mutate(&checkpoint(), seed);
        prop_assert!(torch::Checkpoint::parse(&bytes).and_then(|parsed| parsed.tensor("w")).is_none_or(|values| 4 * values.len() < bytes.len()));
    }
}
