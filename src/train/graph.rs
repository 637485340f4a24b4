//! Networks as lists of layers. One description serves training, export and import.

use super::recipe::{Kind, Network};
use crate::{dsp::TICK, random::Random};
use std::collections::BTreeMap;

pub const NORM_EPSILON: f32 = 1e-5;
/// Ticks that the trunk needs for one frame of output.
const TRUNK_TICKS: usize = 8;
/// Taps, and the ticks between them, of the layers through which a live network sees the past.
const PAST_LAYERS: [(usize, usize); 3] = [(4, 4), (6, 16), (5, 96)];
/// What those layers span, with the second before them.
pub const LIVE_REACH_SECONDS: u32 = 120;

/// Values by parameter name, such as `conv1.weight`, flattened in row-major order.
pub type Weights = BTreeMap<String, Vec<f32>>;

/// Every value is batch x channel x time x width; the width is 1 except after `Detrend`.
#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Input,
    /// `pad` is before and after, in time and in width.
    Conv {
        kernel: [usize; 2],
        stride: usize,
        dilation: usize,
        pad: [(usize, usize); 2],
    },
    /// Drops this many steps from the start.
    Skip(usize),
    Norm,
    Relu,
    Dropout(f64),
    Add(usize),
    /// The mean over pieces of this size.
    Mean([usize; 2]),
    /// Subtracts a polynomial of this degree from each of the lanes of this length, and lays them side by side.
    Detrend {
        degree: usize,
        length: usize,
    },
}

#[derive(Clone, Debug)]
pub struct Layer {
    pub name: String,
    pub op: Op,
    pub input: usize,
    pub channels: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    pub layers: Vec<Layer>,
    /// Layers that give logits, named `epoch`, `live` or `artifact`.
    pub heads: Vec<usize>,
}

/// Padding that keeps the length, with the odd sample after.
fn same(kernel: usize) -> (usize, usize) {
    ((kernel - 1) / 2, kernel / 2)
}

impl Graph {
    fn add(&mut self, name: &str, op: Op, input: usize, channels: Option<usize>) -> usize {
        let name = if name.is_empty() { format!("step{}", self.layers.len()) } else { name.into() };
        self.layers.push(Layer { name, op, input, channels: channels.unwrap_or_else(|| self.layers[input].channels) });
        self.layers.len() - 1
    }

    fn then(&mut self, op: Op, input: usize) -> usize {
        if op == Op::Dropout(0.0) { input } else { self.add("", op, input, None) }
    }

    fn conv(&mut self, name: &str, input: usize, channels: usize, kernel: usize, stride: usize) -> usize {
        self.add(name, Op::Conv { kernel: [kernel, 1], stride, dilation: 1, pad: [(0, 0); 2] }, input, Some(channels))
    }

    fn dilated(&mut self, name: &str, input: usize, channels: usize, (taps, dilation): (usize, usize)) -> usize {
        self.add(name, Op::Conv { kernel: [taps, 1], stride: 1, dilation, pad: [(0, 0); 2] }, input, Some(channels))
    }

    fn padded(&mut self, name: &str, input: usize, channels: usize, kernel: [usize; 2]) -> usize {
        self.add(name, Op::Conv { kernel, stride: 1, dilation: 1, pad: kernel.map(same) }, input, Some(channels))
    }

    fn norm(&mut self, name: &str, input: usize) -> usize {
        self.add(name, Op::Norm, input, None)
    }

    fn relu_norm(&mut self, name: &str, input: usize) -> usize {
        let active = self.then(Op::Relu, input);
        self.norm(name, active)
    }

    pub fn new(network: &Network) -> Self {
        let mut graph = Self::default();
        let metadata = network.metadata();
        let name = if metadata.reads_levels() { "levels" } else { "signal" };
        let signal = graph.add(name, Op::Input, 0, Some(metadata.shape().rows));
        let features = match network.kind {
            Kind::Trunk => graph.trunk(network, signal),
            Kind::Live => graph.live(network, signal),
            Kind::Pooled => graph.pooled(network, signal),
            Kind::Residual => graph.residual(network, signal),
        };
        let classes = network.classes.len();
        let span = if network.kind == Kind::Pooled { network.window_epochs } else { 1 };
        for (name, size, wanted) in [
            ("epoch", classes, true),
            ("live", classes, network.kind == Kind::Live),
            ("artifact", 1, network.artifact_output),
        ] {
            if wanted {
                let head = graph.conv(name, features, size, span, 1);
                graph.heads.push(head);
            }
        }
        graph
    }

    /// The eight layers of Schwabedal et al. and Grieger et al. Their dense layer is written as a convolution as long
    /// as the window, which is the same sum and can be streamed.
    fn trunk(&mut self, network: &Network, signal: usize) -> usize {
        let mut x = self.norm("norm0", signal);
        for (n, &filters) in (1..).zip(&network.filters) {
            x = self.conv(&format!("conv{n}"), x, filters, 5, 2 - n % 2);
            x = self.relu_norm(&format!("norm{n}"), x);
            x = self.then(Op::Dropout(if n % 2 == 0 { network.trunk_dropout } else { 0.0 }), x);
        }
        x = self.then(Op::Dropout(network.dropout), x);
        x = self.conv("dense", x, network.hidden, network.metadata().window_ticks() + 1 - TRUNK_TICKS, 1);
        x = self.then(Op::Relu, x);
        self.then(Op::Dropout(network.dropout), x)
    }

    /// Two branches on features of each second: one reads the window closely, the other the last two minutes coarsely.
    fn live(&mut self, network: &Network, levels: usize) -> usize {
        let (metadata, filters) = (network.metadata(), &network.filters);
        let mut x = self.norm("norm0", levels);
        for (n, taps) in [1, 4].into_iter().enumerate() {
            x = self.conv(&format!("conv{}", n + 1), x, filters[n], taps, 1);
            x = self.relu_norm(&format!("norm{}", n + 1), x);
        }
        let window = self.then(Op::Skip(metadata.reach_ticks() - metadata.window_ticks()), x);
        let window = self.dilated("window", window, network.hidden, (metadata.window_ticks() / 4, 4));
        for n in 0..2 {
            x = self.dilated(&format!("past{}", n + 1), x, filters[2 + n], PAST_LAYERS[n]);
            x = self.relu_norm(&format!("past-norm{}", n + 1), x);
        }
        x = self.dilated("past3", x, network.hidden, PAST_LAYERS[2]);
        x = self.then(Op::Add(window), x);
        x = self.relu_norm("join-norm", x);
        x = self.then(Op::Dropout(network.dropout), x);
        x = self.conv("dense", x, network.hidden, 1, 1);
        self.relu_norm("dense-norm", x)
    }

    /// The three-layer network in Grieger et al.'s code.
    fn pooled(&mut self, network: &Network, signal: usize) -> usize {
        let mut x = self.norm("norm0", signal);
        for (n, (&filters, kernel)) in (1..).zip(network.filters.iter().zip([8, 5, 3])) {
            x = self.padded(&format!("conv{n}"), x, filters, [kernel, 1]);
            x = self.relu_norm(&format!("norm{n}"), x);
        }
        x = self.then(Op::Mean([network.metadata().epoch_ticks() * TICK, 1]), x);
        self.then(Op::Dropout(network.dropout), x)
    }

    /// SlumberNet: kernels of 2 along time, and the last block without a widening shortcut.
    fn residual(&mut self, network: &Network, signal: usize) -> usize {
        let length = network.metadata().window_ticks() * TICK;
        let mut x = self.add("detrend", Op::Detrend { degree: 12, length }, signal, Some(1));
        for (n, &filters) in (1..).zip(&network.filters) {
            let last = n == network.filters.len();
            let mut y = x;
            for (part, width) in ["a", "b", "c"].into_iter().zip(if last { [8, 8, 8] } else { [8, 5, 3] }) {
                y = self.padded(&format!("conv{n}{part}"), y, filters, [2, width]);
                y = self.norm(&format!("norm{n}{part}"), y);
                y = if part == "c" { y } else { self.then(Op::Relu, y) };
            }
            let shortcut = if last { x } else { self.padded(&format!("shortcut{n}"), x, filters, [2, 1]) };
            let shortcut = self.norm(&format!("shortcut-norm{n}"), shortcut);
            x = self.then(Op::Add(shortcut), y);
            x = self.then(Op::Relu, x);
        }
        self.then(Op::Mean([length, network.channels.len()]), x)
    }

    /// Each parameter's name and size. Running statistics, which are not trained, end in `.mean` and `.variance`.
    pub fn parameters(&self) -> Vec<(String, usize)> {
        let of = |layer: &Layer| {
            let parts = match layer.op {
                Op::Conv { kernel, .. } => {
                    vec![("weight", self.layers[layer.input].channels * kernel[0] * kernel[1]), ("bias", 1)]
                }
                Op::Norm => vec![("scale", 1), ("bias", 1), ("mean", 1), ("variance", 1)],
                _ => Vec::new(),
            };
            parts
                .into_iter()
                .map(|(part, size)| (format!("{}.{part}", layer.name), size * layer.channels))
                .collect::<Vec<_>>()
        };
        self.layers.iter().flat_map(of).collect()
    }

    /// He initialisation; the heads start small, so that the first guesses are even.
    pub fn initial_weights(&self, random: &mut Random) -> Weights {
        let mut weights = Weights::new();
        for (name, size) in self.parameters() {
            let (owner, part) = name.rsplit_once('.').unwrap_or_default();
            let values = match (part, self.layers.iter().position(|layer| layer.name == owner)) {
                ("weight", Some(at)) => {
                    let spread = (2.0 * self.layers[at].channels as f64 / size as f64).sqrt();
                    let spread = if self.heads.contains(&at) { 0.1 * spread } else { spread };
                    (0..size).map(|_| (spread * random.normal()) as f32).collect()
                }
                ("scale" | "variance", _) => vec![1.0; size],
                _ => vec![0.0; size],
            };
            weights.insert(name, values);
        }
        weights
    }
}

pub fn is_statistic(name: &str) -> bool {
    name.ends_with(".mean") || name.ends_with(".variance")
}

/// The symmetric matrix that takes away a least-squares polynomial.
pub fn detrend_matrix(degree: usize, length: usize) -> Vec<f32> {
    let mut basis: Vec<Vec<f64>> = Vec::new();
    for _ in 0..=degree {
        let along = |n: usize| 2.0 * n as f64 / length as f64 - 1.0;
        let mut next: Vec<f64> = (0..length).map(|n| basis.last().map_or(1.0, |last| last[n] * along(n))).collect();
        for earlier in &basis {
            let overlap: f64 = earlier.iter().zip(&next).map(|(a, b)| a * b).sum();
            next.iter_mut().zip(earlier).for_each(|(x, e)| *x -= overlap * e);
        }
        let norm = next.iter().map(|x| x * x).sum::<f64>().sqrt();
        basis.push(next.into_iter().map(|x| x / norm).collect());
    }
    let cell = |i: usize, j: usize| f64::from(u8::from(i == j)) - basis.iter().map(|b| b[i] * b[j]).sum::<f64>();
    (0..length * length).map(|n| cell(n / length, n % length) as f32).collect()
}
