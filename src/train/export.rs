//! Writes a network as one ONNX file, and reads the weights back out of one.

use super::graph::{Graph, Layer, NORM_EPSILON, Op, Weights, detrend_matrix};
use super::recipe::{Kind, Network};
use crate::{
    dsp::TICK,
    model::{Metadata, Model, metadata},
};
use prost::Message;
use tract_onnx::pb::{
    self,
    attribute_proto::AttributeType,
    tensor_shape_proto::{Dimension, dimension::Value},
};

/// The metadata key under which the layer sizes are kept, for fine-tuning.
const NETWORK_KEY: &str = "somnod.network";
const FLOAT: i32 = 1;
const INT64: i32 = 7;

/// Folds each normalisation into the unpadded convolutions that read it, which is exact.
fn fold(graph: &Graph, weights: &mut Weights) {
    let passes_on = |layer: &Layer| matches!(layer.op, Op::Dropout(_) | Op::Skip(_));
    let source = |mut at: usize| {
        while passes_on(&graph.layers[at]) {
            at = graph.layers[at].input;
        }
        at
    };
    for (at, norm) in graph.layers.iter().enumerate() {
        let readers = graph.layers.iter().filter(|l| !passes_on(l) && (source(l.input) == at || l.op == Op::Add(at)));
        let foldable = readers.clone().all(|layer| matches!(layer.op, Op::Conv { pad: [(0, 0), (0, 0)], .. }));
        if norm.op != Op::Norm || !foldable {
            continue;
        }
        let parts = ["scale", "bias", "mean", "variance"].map(|part| weights.remove(&format!("{}.{part}", norm.name)));
        let [Some(scale), Some(shift), Some(mean), Some(variance)] = parts else { continue };
        for conv in readers {
            let names = ["weight", "bias"].map(|part| format!("{}.{part}", conv.name));
            let [mut kernel, mut bias] = names.clone().map(|name| weights.remove(&name).unwrap_or_default());
            let taps = kernel.len() / conv.channels / norm.channels;
            for (row, taps) in kernel.chunks_exact_mut(taps).enumerate() {
                let (output, c) = (row / norm.channels, row % norm.channels);
                let factor = scale[c] / (variance[c] + NORM_EPSILON).sqrt();
                bias[output] += taps.iter().sum::<f32>() * (shift[c] - mean[c] * factor);
                taps.iter_mut().for_each(|tap| *tap *= factor);
            }
            weights.extend(names.into_iter().zip([kernel, bias]));
        }
    }
}

fn ints(name: &str, values: &[usize]) -> pb::AttributeProto {
    let ints = values.iter().map(|&value| value as i64).collect();
    pb::AttributeProto { name: name.into(), r#type: AttributeType::Ints as i32, ints, ..Default::default() }
}

fn value_info(name: &str, channels: usize, length: Value) -> pb::ValueInfoProto {
    let dim = [Value::DimValue(1), Value::DimValue(channels as i64), length];
    let dim = dim.into_iter().map(|value| Dimension { value: Some(value), ..Default::default() }).collect();
    let tensor = pb::type_proto::Tensor { elem_type: FLOAT, shape: Some(pb::TensorShapeProto { dim }) };
    let r#type = Some(pb::TypeProto { value: Some(pb::type_proto::Value::TensorType(tensor)), ..Default::default() });
    pb::ValueInfoProto { name: name.into(), r#type, ..Default::default() }
}

struct Writer(pb::GraphProto);

impl Writer {
    fn node(&mut self, op: &str, input: Vec<String>, output: &str, attribute: Vec<pb::AttributeProto>) -> String {
        let (op_type, name) = (op.into(), output.into());
        self.0.node.push(pb::NodeProto {
            op_type,
            input,
            output: vec![output.into()],
            name,
            attribute,
            ..Default::default()
        });
        output.into()
    }

    fn constant(&mut self, name: String, dims: &[usize], data_type: i32, raw_data: Vec<u8>) -> String {
        let dims = dims.iter().map(|&size| size as i64).collect();
        self.0.initializer.push(pb::TensorProto {
            name: name.clone(),
            dims,
            data_type,
            raw_data,
            ..Default::default()
        });
        name
    }

    fn floats(&mut self, name: String, dims: &[usize], values: &[f32]) -> String {
        self.constant(name, dims, FLOAT, values.iter().flat_map(|value| value.to_le_bytes()).collect())
    }

    fn integers(&mut self, name: String, values: &[i64]) -> String {
        self.constant(name, &[values.len()], INT64, values.iter().flat_map(|value| value.to_le_bytes()).collect())
    }

    fn reshape(&mut self, input: String, output: &str, shape: &[usize]) -> String {
        let shape = self.integers(format!("{output}-shape"), &Vec::from_iter(shape.iter().map(|&size| size as i64)));
        self.node("Reshape", vec![input, shape], output, vec![])
    }
}

pub fn to_onnx(network: &Network, metadata: &Metadata, mut weights: Weights) -> Vec<u8> {
    let graph = Graph::new(network);
    fold(&graph, &mut weights);
    let axes = if network.kind == Kind::Residual { 2 } else { 1 };
    let free = matches!(network.kind, Kind::Trunk | Kind::Live);
    let length =
        |name: &str, fixed: usize| if free { Value::DimParam(name.into()) } else { Value::DimValue(fixed as i64) };
    let mut out = Writer(pb::GraphProto { name: "somnod".into(), ..Default::default() });
    let mut wires: Vec<String> = Vec::new();
    for layer in &graph.layers {
        let (name, input) = (&format!("{}-out", layer.name), wires.get(layer.input).cloned().unwrap_or_default());
        let mut parameter = |part: &str, dims: &[usize]| {
            let name = format!("{}.{part}", layer.name);
            weights.get(&name).map(|values| out.floats(name, dims, values))
        };
        wires.push(match layer.op {
            Op::Input => {
                let size =
                    length(if metadata.reads_levels() { "ticks" } else { "samples" }, metadata.window_ticks() * TICK);
                out.0.input.push(value_info(&layer.name, layer.channels, size));
                layer.name.clone()
            }
            Op::Conv { kernel, stride, dilation, pad } => {
                let dims = [layer.channels, graph.layers[layer.input].channels, kernel[0], kernel[1]];
                let inputs = [Some(input), parameter("weight", &dims[..2 + axes]), parameter("bias", &dims[..1])];
                let pads = [&pad.map(|p| p.0)[..axes], &pad.map(|p| p.1)[..axes]].concat();
                let attributes = vec![
                    ints("kernel_shape", &kernel[..axes]),
                    ints("strides", &[stride, 1][..axes]),
                    ints("dilations", &[dilation, 1][..axes]),
                    ints("pads", &pads),
                ];
                out.node("Conv", inputs.into_iter().flatten().collect(), name, attributes)
            }
            Op::Norm => match ["scale", "bias", "mean", "variance"].map(|part| parameter(part, &[layer.channels])) {
                [Some(a), Some(b), Some(c), Some(d)] => {
                    out.node("BatchNormalization", vec![input, a, b, c, d], name, vec![])
                }
                _ => input,
            },
            Op::Skip(steps) => {
                let limits = [("start", steps as i64), ("end", i64::MAX), ("axis", 2)];
                let limits = limits.map(|(part, value)| out.integers(format!("{name}-{part}"), &[value]));
                out.node("Slice", [input].into_iter().chain(limits).collect(), name, vec![])
            }
            Op::Relu => out.node("Relu", vec![input], name, vec![]),
            Op::Dropout(_) => input,
            Op::Add(other) => out.node("Add", vec![input, wires[other].clone()], name, vec![]),
            Op::Mean(size) => out.node(
                "AveragePool",
                vec![input],
                name,
                vec![ints("kernel_shape", &size[..axes]), ints("strides", &size[..axes])],
            ),
            Op::Detrend { degree, length } => {
                let matrix = out.floats("detrend-matrix".into(), &[length, length], &detrend_matrix(degree, length));
                let level = out.node("MatMul", vec![input, matrix], "detrended", vec![]);
                let turned = out.node("Transpose", vec![level], "turned", vec![ints("perm", &[0, 2, 1])]);
                out.reshape(turned, name, &[1, 1, length, network.channels.len()])
            }
        });
    }
    for &head in &graph.heads {
        let (name, size, logits) = (&graph.layers[head].name, graph.layers[head].channels, wires[head].clone());
        let logits = if axes == 2 { out.reshape(logits, &format!("{name}-logits"), &[1, size, 1]) } else { logits };
        let axis =
            pb::AttributeProto { name: "axis".into(), r#type: AttributeType::Int as i32, i: 1, ..Default::default() };
        let (op, attributes) = if name == "artifact" { ("Sigmoid", vec![]) } else { ("Softmax", vec![axis]) };
        out.node(op, vec![logits], name, attributes);
        out.0.output.push(value_info(name, size, length("windows", 1)));
    }
    let entry =
        |key: &str, value: serde_json::Value| pb::StringStringEntryProto { key: key.into(), value: value.to_string() };
    pb::ModelProto {
        ir_version: 8,
        opset_import: vec![pb::OperatorSetIdProto { domain: String::new(), version: 13 }],
        producer_name: "somnod-train".into(),
        producer_version: env!("CARGO_PKG_VERSION").into(),
        metadata_props: vec![
            entry(metadata::KEY, serde_json::json!(metadata)),
            entry(NETWORK_KEY, serde_json::json!(network)),
        ],
        graph: Some(out.0),
        ..Default::default()
    }
    .encode_to_vec()
}

/// The layers and weights of a model that [`to_onnx`] wrote. Folded normalisations are absent from the weights.
pub fn from_onnx(model: &Model) -> Option<(Network, Weights)> {
    let entry = model.proto.metadata_props.iter().find(|entry| entry.key == NETWORK_KEY)?;
    let network: Network =
        serde_json::from_str(&entry.value).ok().filter(|network: &Network| network.check().is_ok())?;
    let tensors = &model.proto.graph.as_ref()?.initializer;
    let mut weights = Weights::new();
    for (name, size) in Graph::new(&network).parameters() {
        match tensors.iter().find(|tensor| tensor.name == name) {
            Some(tensor) if tensor.raw_data.len() == 4 * size => {
                weights.insert(
                    name,
                    tensor.raw_data.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect(),
                );
            }
            None if !name.ends_with(".weight") => {}
            _ => return None,
        }
    }
    Some((network, weights))
}
