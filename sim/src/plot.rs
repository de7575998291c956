//! Latency over time, as SVG.

use plotters::prelude::*;

use crate::tree::Sample;

/// Told apart with any kind of colour vision.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(130, 130, 130)];

/// Draws the slowest client of each named run, on a logarithmic scale, with the target.
pub(crate) fn latency(
    title: &str,
    target_ms: f64,
    runs: &[(&str, &[Sample])],
) -> Result<String, String> {
    let mut svg = String::new();
    draw(&mut svg, title, target_ms, runs)
        .map_err(|error| format!("cannot draw the plot: {error}"))?;
    Ok(svg)
}

fn draw(
    svg: &mut String,
    title: &str,
    target_ms: f64,
    runs: &[(&str, &[Sample])],
) -> Result<(), Box<dyn std::error::Error>> {
    let samples = || runs.iter().flat_map(|(_, samples)| *samples);
    let end = samples().map(|sample| sample.second).fold(1.0, f64::max);
    let top = samples().map(Sample::worst).fold(target_ms, f64::max) * 4.0;
    let area = SVGBackend::with_string(svg, (800, 420)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..end, (10.0..top).log_scale())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|second| format!("{second:.0}"))
        .y_label_formatter(&|ms| format!("{ms:.0}"))
        .x_desc("seconds")
        .y_desc("slowest client's 20-request mean (ms)")
        .draw()?;

    let target = [(0.0, target_ms), (end, target_ms)];
    let key = |style: ShapeStyle| move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style);
    for (&(name, samples), colour) in runs.iter().zip(COLOURS.iter().cycle()) {
        let points = samples.iter().map(|sample| (sample.second, sample.worst().max(10.0)));
        let style = colour.stroke_width(2);
        chart.draw_series(LineSeries::new(points, style))?.label(name).legend(key(style));
    }
    chart
        .draw_series(DashedLineSeries::new(target, 6, 4, BLACK.into()))?
        .label("target")
        .legend(key(BLACK.into()));
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15))
        .background_style(WHITE.mix(0.85))
        .draw()?;
    Ok(area.present()?)
}
