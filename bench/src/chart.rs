//! The comparison as an SVG: a panel for each case, and in it a bar for each system.

use crate::{
    comparison::{Case, Comparison, FARCALL},
    report::figure,
};

const PANEL_WIDTH: usize = 470;
const ROW_HEIGHT: usize = 24;
/// Within a panel: where bars start, and how far the greatest round reaches from there.
const BARS_FROM: f64 = 126.0;
const BARS_WIDTH: f64 = 270.0;

pub fn svg(comparison: &Comparison) -> String {
    // Besides the bars, a title and a gap.
    let panel_height = (comparison.systems().len() + 2) * ROW_HEIGHT;
    let (width, height) = (2 * PANEL_WIDTH, 2 * panel_height + ROW_HEIGHT);
    let panels = Case::ALL.into_iter().enumerate().map(|(at, case)| {
        let (x, y) = (at % 2 * PANEL_WIDTH, at / 2 * panel_height);
        format!("<g transform=\"translate({x} {y})\">\n{}</g>\n", panel(comparison, case))
    });
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#222">
<title>farcall beside other systems</title>
<rect width="100%" height="100%" fill="#fff"/>
{}<text x="16" y="{}" fill="#666">A bar is the median of the rounds, and its line is their range. tcp is a bare echo.</text>
</svg>
"##,
        String::from_iter(panels),
        height - 10,
    )
}

fn panel(comparison: &Comparison, case: Case) -> String {
    let systems = comparison.systems().into_iter();
    let bars = Vec::from_iter(systems.filter_map(|it| Some((it, comparison.score(it, case)?))));
    let greatest = bars.iter().map(|(_, spread)| spread.range().1).fold(0.0, f64::max);
    let length = |value: f64| value / greatest * BARS_WIDTH;

    let title = case.title().replace('`', "");
    let better = if case.more_is_better() { "more" } else { "less" };
    let mut text = format!(
        r##"<text x="16" y="26"><tspan font-weight="bold">{title}</tspan><tspan dx="8" fill="#666">{better} is better</tspan></text>
"##
    );
    for (at, (system, spread)) in bars.into_iter().enumerate() {
        let middle = (at + 2) * ROW_HEIGHT;
        let (top, baseline) = (middle - 8, middle + 4);
        let (least, most) = spread.range();
        let (from, to) = (BARS_FROM + length(least), BARS_FROM + length(most));
        let (width, value) = (length(spread.median()), figure(spread.median()));
        let colour = match system {
            FARCALL => "#e8710a",
            _ if system.starts_with(FARCALL) => "#f3b884",
            _ => "#aab4be",
        };
        text += &format!(
            r##"<text x="{BARS_FROM}" dx="-8" y="{baseline}" text-anchor="end">{system}</text>
<rect x="{BARS_FROM}" y="{top}" width="{width:.1}" height="16" fill="{colour}"/>
<path d="M{from:.1} {middle}H{to:.1}" stroke="#222"/>
<text x="{to:.1}" dx="6" y="{baseline}">{value}</text>
"##
        );
    }
    text
}
