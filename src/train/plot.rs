//! The learning curves of a run, as SVG.

use super::checkpoint::PassRecord;
use plotters::prelude::*;

pub fn learning_curves(history: &[PassRecord]) -> Result<String, DrawingAreaErrorKind<std::io::Error>> {
    type Series = (&'static str, RGBColor, fn(&PassRecord) -> f64);
    let (grey, blue) = (RGBColor(120, 120, 120), RGBColor(30, 100, 200));
    let losses: [Series; 2] =
        [("training, all heads", grey, |pass| pass.loss), ("held out", blue, |pass| pass.held_out_loss)];
    let scores: [Series; 1] = [("held out", blue, |pass| pass.f1)];
    let highest = history.iter().map(|pass| pass.loss.max(pass.held_out_loss)).fold(0.1, f64::max);
    let mut svg = String::new();
    let canvas = SVGBackend::with_string(&mut svg, (960, 380)).into_drawing_area();
    canvas.fill(&WHITE)?;
    for (area, (title, top, lines)) in
        canvas.split_evenly((1, 2)).iter().zip([("Loss", 1.05 * highest, &losses[..]), ("Macro F1", 1.0, &scores[..])])
    {
        let mut builder = ChartBuilder::on(area);
        builder.caption(title, ("sans-serif", 20)).margin(14).x_label_area_size(36).y_label_area_size(44);
        let mut chart = builder.build_cartesian_2d(1..history.len().max(2), 0.0..top)?;
        chart.configure_mesh().light_line_style(TRANSPARENT).x_desc("pass").draw()?;
        for &(name, colour, value) in lines {
            let line = LineSeries::new((1..).zip(history.iter().map(value)), colour.stroke_width(2)).point_size(2);
            chart.draw_series(line)?.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour));
        }
        chart.configure_series_labels().background_style(WHITE).draw()?;
    }
    canvas.present()?;
    drop(canvas);
    Ok(svg)
}
