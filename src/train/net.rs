//! Runs a [`Graph`] in burn, forward and backward.

use super::dataset::Batch;
use super::graph::{Graph, NORM_EPSILON, Op, Weights, detrend_matrix, is_statistic};
use burn::module::{Module, Param, ParamId};
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::{Device, Distribution, Tensor, TensorData, activation, module, ops::ConvOptions};
use std::collections::BTreeMap;

const NORM_MOMENTUM: f32 = 0.1;

#[derive(Module, Debug)]
struct Parameters {
    values: Vec<Param<Tensor<1>>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pass {
    Train,
    /// Training with the normalisations held still, as little data demands.
    Tune,
    Evaluate,
}

/// Penalties and limits of one step.
#[derive(Clone, Copy)]
pub struct Step {
    pub pass: Pass,
    pub rate: f64,
    pub l2: f64,
    /// All gradients are scaled down together so that none exceeds this.
    pub clip: Option<f64>,
}

pub struct Net {
    graph: Graph,
    device: Device,
    places: BTreeMap<String, usize>,
    parameters: Parameters,
    statistics: BTreeMap<String, Tensor<1>>,
}

fn numbers<const D: usize>(tensor: Tensor<D>) -> Vec<f32> {
    tensor.into_data().iter::<f32>().collect()
}

impl Net {
    pub fn new(graph: Graph, weights: &Weights, device: &Device) -> Self {
        let (mut places, mut values, mut statistics) = (BTreeMap::new(), Vec::new(), BTreeMap::new());
        for (name, numbers) in weights {
            let data = TensorData::new(numbers.clone(), [numbers.len()]);
            if is_statistic(name) {
                statistics.insert(name.clone(), Tensor::from_data(data, device));
            } else {
                places.insert(name.clone(), values.len());
                // Fixed ids let a saved optimizer find its parameters again.
                let tensor = Tensor::from_data(data, &device.clone().autodiff()).require_grad();
                values.push(Param::initialized(ParamId::from(values.len() as u64), tensor));
            }
        }
        Self { graph, device: device.clone(), places, parameters: Parameters { values }, statistics }
    }

    pub fn weights(&self) -> Weights {
        let trained = self.places.iter().map(|(name, &at)| (name.clone(), numbers(self.parameters.values[at].val())));
        trained.chain(self.statistics.iter().map(|(name, tensor)| (name.clone(), numbers(tensor.clone())))).collect()
    }

    fn tensor(&self, values: &[f32], batch: usize, channels: usize, pass: Pass) -> Tensor<4> {
        let device = if pass == Pass::Evaluate { self.device.clone() } else { self.device.clone().autodiff() };
        Tensor::from_data(
            TensorData::new(values.to_vec(), [batch, channels, values.len() / batch / channels, 1]),
            &device,
        )
    }

    /// The logits of each head.
    fn forward(&mut self, batch: &Batch, pass: Pass) -> Vec<Tensor<4>> {
        let mut values: Vec<Tensor<4>> = Vec::with_capacity(self.graph.layers.len());
        for layer in &self.graph.layers {
            let key = |part: &str| format!("{}.{part}", layer.name);
            let parameter = |part: &str| {
                let value = self.parameters.values[*self.places.get(&key(part))?].val();
                Some(if pass == Pass::Evaluate { value.inner() } else { value })
            };
            let x = || values[layer.input].clone();
            values.push(match layer.op {
                Op::Input => self.tensor(&batch.input, batch.size, layer.channels, pass),
                Op::Skip(steps) => x().narrow(2, steps, x().dims()[2] - steps),
                Op::Conv { kernel, stride, dilation, pad } => {
                    let shape = [layer.channels, x().dims()[1], kernel[0], kernel[1]];
                    let weight = parameter("weight").expect("every convolution has weights").reshape(shape);
                    module::conv2d(
                        x(),
                        weight,
                        parameter("bias"),
                        ConvOptions::new_with_padding([stride, 1], pad, [dilation, 1], 1),
                    )
                }
                Op::Norm => match (
                    parameter("scale"),
                    parameter("bias"),
                    ["mean", "variance"].map(|part| self.statistics.get(&key(part)).cloned()),
                ) {
                    (Some(scale), Some(bias), [Some(mean), Some(variance)]) if pass == Pass::Train => {
                        let result = module::batch_norm_train(x(), scale, bias, NORM_EPSILON.into());
                        for (part, old, new) in [("mean", mean, result.mean), ("variance", variance, result.variance)] {
                            self.statistics.insert(
                                key(part),
                                old * (1.0 - NORM_MOMENTUM) + new.without_autodiff() * NORM_MOMENTUM,
                            );
                        }
                        result.output
                    }
                    (Some(scale), Some(bias), [Some(mean), Some(variance)]) => {
                        let [mean, variance] =
                            [mean, variance].map(|t| if pass == Pass::Tune { t.autodiff() } else { t });
                        module::batch_norm(x(), scale, bias, mean, variance, NORM_EPSILON.into())
                    }
                    _ => x(),
                },
                Op::Relu => activation::relu(x()),
                Op::Dropout(_) if pass == Pass::Evaluate => x(),
                Op::Dropout(p) => x() * (x().random_like(Distribution::Bernoulli(1.0 - p)) / (1.0 - p)),
                Op::Add(other) => x() + values[other].clone(),
                Op::Mean([time, _]) => {
                    let [size, channels, length, width] = x().dims();
                    x().reshape([size, channels, length / time, time * width]).mean_dim(3)
                }
                Op::Detrend { degree, length } => {
                    let matrix =
                        self.tensor(&detrend_matrix(degree, length), 1, length, pass).reshape([1, 1, length, length]);
                    matrix.matmul(x().permute([0, 3, 2, 1]))
                }
            });
        }
        self.graph.heads.iter().map(|&head| values[head].clone()).collect()
    }

    /// For each head, its probabilities as batch x class x window.
    pub fn predict(&mut self, batch: &Batch) -> Vec<Vec<f32>> {
        let squash = |logits: Tensor<4>| {
            if logits.dims()[1] == 1 { activation::sigmoid(logits) } else { activation::softmax(logits, 1) }
        };
        self.forward(batch, Pass::Evaluate).into_iter().map(squash).map(numbers).collect()
    }

    /// The mean negative log of the probability given to the allowed classes, summed over the heads.
    fn loss(&mut self, batch: &Batch, pass: Pass) -> Tensor<1> {
        let losses = self.forward(batch, pass).into_iter().zip(&batch.targets).map(|(logits, allowed)| {
            // A sigmoid is a softmax over its logit and zero.
            let logits = if logits.dims()[1] == 1 { Tensor::cat(vec![logits.zeros_like(), logits], 1) } else { logits };
            let allowed = self.tensor(allowed, batch.size, logits.dims()[1], pass);
            let labelled = allowed.clone().sum_dim(1).clamp_max(1.0);
            let log_p = activation::log_softmax(logits, 1) + (allowed - 1.0) * 1e4;
            let top = log_p.clone().detach().max_dim(1);
            let log_allowed = (log_p - top.clone()).exp().sum_dim(1).log() + top;
            -(log_allowed * labelled.clone()).sum() / labelled.sum().clamp_min(1.0)
        });
        losses.reduce(|a, b| a + b).expect("every network has a head")
    }

    /// One step of gradient descent. Returns the loss before it, without the L2 term.
    pub fn learn(&mut self, batch: &Batch, optimizer: &mut ModuleOptimizer, step: Step) -> f32 {
        let loss = self.loss(batch, step.pass);
        let all = loss.backward();
        let mut gradients = Vec::new();
        for (name, &at) in &self.places {
            let parameter = &self.parameters.values[at];
            let Some(mut gradient) = parameter.val().grad(&all) else { continue };
            if step.l2 > 0.0 && !name.ends_with(".bias") {
                gradient = gradient + parameter.val().inner() * (step.l2 / batch.size as f64);
            }
            gradients.push((parameter.id, gradient));
        }
        let shrink = step.clip.map(|limit| {
            let largest =
                Tensor::cat(gradients.iter().map(|(_, gradient)| gradient.clone().abs().max()).collect(), 0).max();
            (limit / f64::from(largest.into_scalar::<f32>())).min(1.0)
        });
        let mut scaled = GradientsParams::new();
        gradients.into_iter().for_each(|(id, gradient)| scaled.register(id, gradient * shrink.unwrap_or(1.0)));
        let parameters = Parameters { values: std::mem::take(&mut self.parameters.values) };
        self.parameters = optimizer.step(step.rate, parameters, scaled);
        loss.into_scalar()
    }
}
