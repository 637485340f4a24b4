//! One animal's run of a network: streamed through tract-pulse where the graph allows, else a window at a time.

use super::{Metadata, Mode, Model, ModelError, Preprocessing};
use crate::stage::{Probabilities, Stage};
use tract_onnx::{
    pb,
    prelude::*,
    tract_hir::internal::{bail, ensure},
};
use tract_pulse::model::{PulsedModel, PulsedModelExt};

const TICK: usize = 16;

/// What the network says when its window ends with a given tick.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Heads {
    /// The stage now. A network without a live head repeats its `epoch` head.
    pub live: Probabilities,
    /// The stage of the window's middle epoch.
    pub epoch: Probabilities,
}

pub(super) struct Plan {
    runnable: Arc<TypedRunnableModel>,
    metadata: Metadata,
    levels: usize,
    /// Ticks taken in one call.
    block: usize,
    /// For a windowed network, the ticks between runs.
    every: Option<usize>,
    /// Places of the `epoch`, `live` and `artifact` outputs.
    outputs: (usize, Option<usize>, Option<usize>),
}

fn has_free_length(input: &pb::ValueInfoProto) -> bool {
    let Some(pb::type_proto::Value::TensorType(tensor)) = input.r#type.as_ref().and_then(|t| t.value.as_ref()) else {
        return false;
    };
    let last = tensor.shape.as_ref().and_then(|shape| shape.dim.last()?.value.as_ref());
    matches!(last, Some(pb::tensor_shape_proto::dimension::Value::DimParam(_)))
}

impl Plan {
    pub fn compile(model: &Model, mode: Mode, levels: usize) -> TractResult<Self> {
        let (metadata, window) = (model.metadata.clone(), model.metadata.window_ticks());
        let levels = if metadata.preprocessing == Preprocessing::Calibrated { levels } else { 0 };
        let Some(graph) = &model.proto.graph else { bail!("it holds no graph") };
        ensure!(graph.initializer.iter().all(|t| t.external_data.is_empty()), "its weights lie in another file");
        let place = |name: &str| graph.output.iter().position(|output| output.name == name);
        let outputs = (place("epoch").unwrap_or(0), place("live"), place("artifact"));
        let parsed = tract_onnx::onnx().with_ignore_output_shapes(true).model_for_proto_model(&model.proto)?;
        let inputs = 1 + usize::from(levels > 0);
        ensure!(parsed.inputs.len() == inputs, "its preprocessing gives {inputs} inputs, not {}", parsed.inputs.len());
        let typed = |ticks: TDim| {
            let mut net = parsed.clone();
            net.set_input_fact(
                0,
                f32::fact([1.to_dim(), metadata.channels.len().to_dim(), ticks.clone() * TICK]).into(),
            )?;
            if levels > 0 {
                net.set_input_fact(1, f32::fact([1.to_dim(), levels.to_dim(), ticks]).into())?;
            }
            net.into_typed()?.into_decluttered()
        };
        let pulsed = |block: usize| -> TractResult<TypedModel> {
            let symbol = parsed.symbols.sym("ticks");
            let net = PulsedModel::new(&typed(symbol.to_dim())?, symbol, &block.to_dim())?;
            for &output in net.output_outlets()? {
                let delay = net.outlet_fact(output)?.stream.as_ref().map(|stream| stream.delay);
                ensure!(delay == Some(window - 1), "an output trails by {delay:?} ticks, not by the window");
            }
            net.into_typed()
        };
        let streamed = match mode {
            Mode::Streamed(block) if graph.input.first().is_some_and(has_free_length) => pulsed(block)
                .inspect_err(|error| tracing::warn!("{} runs a window at a time: {error:#}", model.name))
                .ok()
                .map(|net| (net, block, None)),
            _ => None,
        };
        let (net, block, every) = match streamed {
            Some(streamed) => streamed,
            None => (typed(window.to_dim())?, 1, Some(if mode == Mode::Windowed { 1 } else { metadata.epoch_ticks() })),
        };
        let classes = metadata.classes.len();
        for (place, rows) in [(Some(outputs.0), classes), (outputs.1, classes), (outputs.2, 1)] {
            let Some(place) = place else { continue };
            ensure!(place < net.outputs.len(), "it has no output");
            let fact = net.output_fact(place)?;
            let fits = fact.datum_type == f32::datum_type() && fact.shape.volume() == (rows * block).to_dim();
            ensure!(fits, "output {place} is {fact:?}, where {rows} probabilities are needed");
        }
        Ok(Self { runnable: net.into_optimized()?.into_runnable()?, metadata, levels, block, every, outputs })
    }
}

pub struct Stream {
    plan: Arc<Plan>,
    state: TypedSimpleState,
    /// Rows of `signal` and of `levels`, each as long as a block or a window.
    rows: [Vec<f32>; 2],
    ticks: usize,
    heads: Vec<Heads>,
}

impl Stream {
    pub(super) fn new(plan: Arc<Plan>) -> TractResult<Self> {
        let length = plan.every.map_or(plan.block, |_| plan.metadata.window_ticks());
        let rows = [plan.metadata.channels.len() * TICK, plan.levels].map(|width| vec![0.0; width * length]);
        Ok(Self { state: plan.runnable.spawn()?, rows, ticks: 0, heads: vec![Heads::default(); plan.block], plan })
    }

    /// Ticks that [`Stream::run`] takes.
    pub fn block(&self) -> usize {
        self.plan.block
    }

    pub fn is_streamed(&self) -> bool {
        self.plan.every.is_none()
    }

    /// Takes a block of ticks, each as its lanes and its levels, and answers for each.
    pub fn run<'a>(
        &mut self,
        ticks: impl Iterator<Item = (&'a [[f32; TICK]], &'a [f32])>,
    ) -> Result<&[Heads], ModelError> {
        let [signal, levels] = &mut self.rows;
        let length = signal.len() / TICK / self.plan.metadata.channels.len();
        let first = length - self.plan.block;
        if first > 0 {
            signal.copy_within(TICK.., 0);
            levels.rotate_left(self.plan.levels.min(1));
        }
        for ((lanes, values), at) in ticks.zip(first..length) {
            signal
                .chunks_exact_mut(length * TICK)
                .zip(lanes)
                .for_each(|(row, lane)| row[at * TICK..][..TICK].copy_from_slice(lane));
            levels.chunks_exact_mut(length).zip(values).for_each(|(row, &value)| row[at] = value);
        }
        self.ticks += self.plan.block;
        if self.plan.every.is_none_or(|every| self.ticks.is_multiple_of(every)) {
            self.evaluate(length).map_err(ModelError::Run)?;
        }
        Ok(&self.heads)
    }

    fn evaluate(&mut self, length: usize) -> TractResult<()> {
        let plan = &self.plan;
        let mut inputs =
            tvec![Tensor::from_shape(&[1, plan.metadata.channels.len(), length * TICK], &self.rows[0])?.into()];
        if plan.levels > 0 {
            inputs.push(Tensor::from_shape(&[1, plan.levels, length], &self.rows[1])?.into());
        }
        let outputs = self.state.run(inputs)?;
        let values = |place: usize| outputs[place].try_as_plain_ram()?.as_slice::<f32>();
        let (epoch, live, artifact) = plan.outputs;
        let (epoch, live, artifact) =
            (values(epoch)?, values(live.unwrap_or(epoch))?, artifact.map(values).transpose()?);
        for (at, heads) in self.heads.iter_mut().enumerate() {
            let spoilt = artifact.map_or(0.0, |row| row[at]);
            let read = |rows: &[f32]| {
                let mut p = Probabilities::certain(Stage::Artifact).0.map(|p| p * spoilt);
                for (class, row) in plan.metadata.classes.iter().zip(rows.chunks_exact(plan.block)) {
                    p[*class as usize] += (1.0 - spoilt) * row[at];
                }
                if p.iter().all(|p| (0.0..=1.001).contains(p)) {
                    Probabilities(p)
                } else {
                    Probabilities::certain(Stage::Artifact)
                }
            };
            *heads = Heads { live: read(live), epoch: read(epoch) };
        }
        Ok(())
    }
}
