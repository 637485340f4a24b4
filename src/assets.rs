//! Scripts and styles that the live page and the report share.

pub const UPLOT_SCRIPT: &str = include_str!("../web/vendor/uPlot.iife.min.js");
pub const UPLOT_STYLE: &str = include_str!("../web/vendor/uPlot.min.css");
pub const CHARTS_SCRIPT: &str = include_str!("../web/charts.js");
pub const STYLE: &str = include_str!("../web/style.css");
