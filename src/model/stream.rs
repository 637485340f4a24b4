//! One animal's run of a network: streamed through tract-pulse where the graph allows, else a window at a time.

use super::{Metadata, Mode, Model, ModelError, flatten::flatten_convolutions, metadata::Shape};
use crate::dsp::Input;
use crate::stage::{Probabilities, Stage};
use tract_onnx::{
    pb,
    prelude::*,
    tract_hir::internal::{bail, ensure},
};
use tract_pulse::model::{PulsedModel, PulsedModelExt};

/// What the network says when its window ends with a given tick.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Heads {
    /// The stage now. A network without a live head repeats its `epoch` head.
    pub live: Probabilities,
    /// The stage of the window's middle epoch.
    pub epoch: Probabilities,
}

struct Plan {
    metadata: Metadata,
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
    fn compile(model: &Model, mode: Mode) -> TractResult<(Self, TypedModel)> {
        let (metadata, reach) = (model.metadata.clone(), model.metadata.reach_ticks());
        let Some(graph) = &model.proto.graph else { bail!("it holds no graph") };
        ensure!(graph.initializer.iter().all(|t| t.external_data.is_empty()), "its weights lie in another file");
        let place = |name: &str| graph.output.iter().position(|output| output.name == name);
        let outputs = (place("epoch").unwrap_or(0), place("live"), place("artifact"));
        let parsed = tract_onnx::onnx().with_ignore_output_shapes(true).model_for_proto_model(&model.proto)?;
        ensure!(parsed.inputs.len() == 1, "it must have one input, not {}", parsed.inputs.len());
        let typed = |ticks: TDim| {
            let (mut net, Shape { rows, width }) = (parsed.clone(), metadata.shape());
            net.set_input_fact(0, f32::fact([1.to_dim(), rows.to_dim(), ticks * width]).into())?;
            net.into_typed()?.into_decluttered()
        };
        let pulsed = |block: usize| -> TractResult<TypedModel> {
            let symbol = parsed.symbols.sym("ticks");
            let net = PulsedModel::new(&typed(symbol.to_dim())?, symbol, &block.to_dim())?;
            for &output in net.output_outlets()? {
                let delay = net.outlet_fact(output)?.stream.as_ref().map(|stream| stream.delay);
                ensure!(
                    delay == Some(reach - 1),
                    "an output trails by {delay:?} ticks, not by the window and its past"
                );
            }
            let mut net = net.into_typed()?;
            flatten_convolutions(&mut net)?;
            Ok(net)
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
            None => (typed(reach.to_dim())?, 1, Some(if mode == Mode::Windowed { 1 } else { metadata.epoch_ticks() })),
        };
        let classes = metadata.classes.len();
        for (place, rows) in [(Some(outputs.0), classes), (outputs.1, classes), (outputs.2, 1)] {
            let Some(place) = place else { continue };
            ensure!(place < net.outputs.len(), "it has no output");
            let fact = net.output_fact(place)?;
            let fits = fact.datum_type == f32::datum_type() && fact.shape.volume() == (rows * block).to_dim();
            ensure!(fits, "output {place} is {fact:?}, where {rows} probabilities are needed");
        }
        Ok((Self { metadata, block, every, outputs }, net))
    }
}

#[derive(Clone)]
pub struct Stream {
    plan: Arc<Plan>,
    state: TypedSimpleState,
    /// The input's rows, each as long as a block or as the network's reach.
    rows: Vec<f32>,
    ticks: usize,
    heads: Vec<Heads>,
}

impl Stream {
    /// A run that has seen nothing but blank signal.
    pub(super) fn compile(model: &Model, mode: Mode) -> TractResult<Self> {
        let (plan, net) = Plan::compile(model, mode)?;
        let (reach, Shape { rows, width }) = (plan.metadata.reach_ticks(), plan.metadata.shape());
        let length = plan.every.map_or(plan.block, |_| reach);
        let mut stream = Self {
            state: net.into_optimized()?.into_runnable()?.spawn()?,
            rows: vec![0.0; rows * width * length],
            ticks: 0,
            heads: vec![Heads::default(); plan.block],
            plan: Arc::new(plan),
        };
        (0..reach.div_ceil(length)).try_for_each(|_| stream.evaluate()).map(|()| stream)
    }

    /// Ticks that [`Stream::run`] takes.
    pub fn block(&self) -> usize {
        self.plan.block
    }

    pub fn is_streamed(&self) -> bool {
        self.plan.every.is_none()
    }

    /// Takes a block of ticks, and answers for each.
    pub fn run(&mut self, inputs: &[Input]) -> Result<&[Heads], ModelError> {
        let Shape { rows, width } = self.plan.metadata.shape();
        let length = self.rows.len() / rows;
        let first = length - self.plan.block * width;
        if first > 0 {
            self.rows.copy_within(width.., 0);
        }
        for (input, at) in inputs.iter().zip((first..length).step_by(width)) {
            let parts = self.plan.metadata.values(input).chunks_exact(width);
            self.rows
                .chunks_exact_mut(length)
                .zip(parts)
                .for_each(|(row, part)| row[at..][..width].copy_from_slice(part));
        }
        self.ticks += self.plan.block;
        if self.plan.every.is_none_or(|every| self.ticks.is_multiple_of(every)) {
            self.evaluate().map_err(ModelError::Run)?;
        }
        Ok(&self.heads)
    }

    fn evaluate(&mut self) -> TractResult<()> {
        let (plan, rows) = (&self.plan, self.plan.metadata.shape().rows);
        let outputs =
            self.state.run(tvec![Tensor::from_shape(&[1, rows, self.rows.len() / rows], &self.rows)?.into()])?;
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
