//! Turns an undilated convolution with one output position into a matrix-vector product.
//!
//! A dense layer over the window is one when it is streamed, and tract would gather its input value by value.

use tract_onnx::tract_core::{
    internal::*,
    ops::cnn::{Conv, KernelFormat, PaddingSpec, PoolSpec},
};

pub fn flatten_convolutions(net: &mut TypedModel) -> TractResult<()> {
    Rewriter::default().with_rule_for("flatten", flatten).rewrite(&(), net)
}

fn flatten(
    _: &(),
    net: &TypedModel,
    node: &TypedNode,
    name: &str,
    conv: &Conv,
) -> TractResult<Option<TypedModelPatch>> {
    let (spec, format) = (&conv.pool_spec, conv.pool_spec.data_format);
    let (&[taps], Some(input)) = (&*spec.kernel_shape, net.outlet_fact(node.inputs[0])?.shape.as_concrete()) else {
        return Ok(None);
    };
    let (channels, time) = (spec.input_channels, format.h_axis());
    let is_plain = (conv.kernel_fmt, conv.group, conv.q_params, spec.dilation(0)) == (KernelFormat::OIHW, 1, None, 1)
        && !format.c_is_last()
        && spec.computed_padding(&[input[time]]).iter().all(|pad| pad.pad_before + pad.pad_after == 0);
    if !is_plain || taps < 2 || input[time] != taps {
        return Ok(None);
    }
    let mut patch = TypedModelPatch::default();
    let mut wires = patch.taps(net, &node.inputs)?;
    for (wire, (part, axis)) in wires.iter_mut().zip([("input", time - 1), ("kernel", 1)]) {
        let flat =
            AxisOp::Reshape(axis, tvec![channels.into(), taps.into()], tvec![(channels * taps).into(), 1.into()]);
        *wire = patch.wire_node(format!("{name}.flat_{part}"), flat, &[*wire])?[0];
    }
    let pool_spec =
        PoolSpec::new(format, tvec![1], PaddingSpec::Valid, None, None, channels * taps, spec.output_channels);
    let product = patch.wire_node(name, Conv { pool_spec, ..conv.clone() }, &wires)?[0];
    patch.shunt_outside(net, node.id.into(), product)?;
    Ok(Some(patch))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use tract_onnx::tract_core::ops::nn::DataFormat;

    /// Small whole numbers, so that sums are exact in any order.
    fn numbers(shape: &[usize]) -> Tensor {
        let values = Vec::from_iter((0..shape.iter().product()).map(|at: usize| (at * at % 13) as f32 - 6.0));
        Tensor::from_shape(shape, &values).unwrap()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(150))]

        #[test]
        fn only_a_single_position_is_flattened_and_no_answer_changes(
            (taps, dilation, stride) in (1..5usize, 1..3usize, 1..3usize),
            (spare, pad) in (0..2usize, 0..2usize),
            format in prop::sample::select(vec![DataFormat::NCHW, DataFormat::CHW, DataFormat::NHWC]),
        ) {
            let shape = format.from_n_c_hw(1, 3, [(taps - 1) * dilation + 1 + spare]).unwrap().shape;
            let padding = PaddingSpec::Explicit(tvec![pad], tvec![0]);
            let spec = PoolSpec::new(format, tvec![taps], padding, Some(tvec![dilation]), Some(tvec![stride]), 3, 2);
            let mut net = TypedModel::default();
            let wires = [
                net.add_source("signal", f32::fact(&*shape)).unwrap(),
                net.add_const("kernel", numbers(&[2, 3, taps])).unwrap(),
                net.add_const("bias", numbers(&[2])).unwrap(),
            ];
            net.outputs = net.wire_node("conv", Conv::new(spec, KernelFormat::OIHW, 1, None), &wires).unwrap().to_vec();
            let mut flat = net.clone();
            flatten_convolutions(&mut flat).unwrap();
            let left = flat.nodes().iter().find_map(|node| node.op_as::<Conv>()).unwrap().pool_spec.kernel_shape[0];
            prop_assert_eq!(left, if (spare, pad, dilation) == (0, 0, 1) && !format.c_is_last() { 1 } else { taps });
            let run = |net: TypedModel| net.into_optimized()?.into_runnable()?.run(tvec![numbers(&shape).into()]);
            prop_assert_eq!(run(flat).unwrap(), run(net).unwrap());
        }
    }
}
