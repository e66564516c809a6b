//! The classic consistent-hashing experiments, run on the real ring.
//!
//! `cargo run --release --example experiments -- docs/experiments.svg` prints the figures and
//! draws them.

use std::error::Error;

use plotters::coord::Shift;
use plotters::prelude::*;
use ringway::ring::{Node, Ring, Scheme};
use xxhash_rust::xxh3::xxh3_64;

type Result<T> = std::result::Result<T, Box<dyn Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const NODES: usize = 10;
const VNODES: [u32; 11] = [1, 2, 5, 10, 20, 50, 100, 200, 256, 500, 1000];
/// Each with other names, since one ring can be lucky.
const RINGS: usize = 200;
const METHODS: [&str; 4] = ["ringway", "rendezvous", "jump hash", "hash % N"];
const CHANGES: [&str; 3] = ["an 11th joins", "the 10th leaves", "the 5th leaves"];
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(0, 158, 115), RGBColor(230, 159, 0), RGBColor(120, 120, 120)];

fn main() -> Result<()> {
    let path = std::env::args().nth(1).unwrap_or("experiments.svg".into());

    println!("Standard deviation of {NODES} nodes' shares, over {RINGS} rings");
    println!("vnodes  1 probe  1 probe, counting 10,000 keys  32 probes");
    let mut curves = [Vec::new(), Vec::new()];
    for vnodes in VNODES {
        let (textbook, counted) = (deviation(vnodes, 1, exact)?, deviation(vnodes, 1, counted)?);
        let default = deviation(vnodes, 32, exact)?;
        println!("{vnodes:>6}  {textbook:>6.1}%  {counted:>28.1}%  {default:>8.2}%");
        curves[0].push((f64::from(vnodes), default));
        curves[1].push((f64::from(vnodes), textbook));
    }

    println!("\nKeys moved, of 100,000\n{:<10}  {}", "", CHANGES.join("  "));
    let mut bars = Vec::new();
    for method in METHODS {
        let moved = moved(method)?;
        println!("{method:<10}  {:>12.1}%  {:>14.1}%  {:>13.1}%", moved[0], moved[1], moved[2]);
        bars.push(moved);
    }

    let page = SVGBackend::new(&path, (960, 400)).into_drawing_area();
    page.fill(&WHITE)?;
    let (left, right) = page.split_horizontally(470);
    draw_curves(&left, &curves)?;
    draw_bars(&right, &bars)?;
    Ok(page.present()?)
}

fn keys(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!("key-{number}"))
}

fn ring(scheme: Scheme, names: &[String]) -> Result<Ring> {
    Ok(Ring::with_scheme(scheme, names.iter().map(|name| Node::new(name.as_str(), 1.0)))?)
}

fn exact(ring: &Ring) -> Vec<f64> {
    ring.shares().map(|(_, share)| share).collect()
}

fn counted(ring: &Ring) -> Vec<f64> {
    let owners: Vec<_> = keys(10_000).map(|key| ring.owner(key)).collect();
    let share =
        |node| owners.iter().filter(|&&owner| owner == Some(node)).count() as f64 / 10_000.0;
    ring.nodes().iter().map(share).collect()
}

/// As a percentage of the mean share.
fn deviation(vnodes: u32, probes: u32, shares: fn(&Ring) -> Vec<f64>) -> Result<f64> {
    let mut squares = 0.0;
    for trial in 0..RINGS {
        let names: Vec<String> = (0..NODES).map(|node| format!("ring{trial}-node{node}")).collect();
        let shares = shares(&ring(Scheme::Ringway { vnodes, probes }, &names)?);
        squares += shares.iter().map(|share| (share * NODES as f64 - 1.0).powi(2)).sum::<f64>();
    }
    Ok(100.0 * (squares / (RINGS * NODES) as f64).sqrt())
}

/// Lamping and Veach, 2014. It knows nodes only by number, so only the last can leave cheaply.
fn jump(key: u64, nodes: usize) -> usize {
    let (mut random, mut node) = (fastrand::Rng::with_seed(key), 0);
    loop {
        match ((node + 1) as f64 / random.f64()) as usize {
            next if next < nodes => node = next,
            _ => return node,
        }
    }
}

fn owners(method: &str, names: &[String]) -> Result<Vec<String>> {
    // Caddy's scheme is rendezvous hashing.
    let ring = ring(if method == "rendezvous" { Scheme::Caddy } else { Scheme::default() }, names)?;
    let owner = |key: String| match method {
        "jump hash" => names[jump(xxh3_64(key.as_bytes()), names.len())].clone(),
        "hash % N" => names[xxh3_64(key.as_bytes()) as usize % names.len()].clone(),
        _ => ring.owner(key).map(Node::name).unwrap_or_default().to_owned(),
    };
    Ok(keys(100_000).map(owner).collect())
}

/// The percentage of keys that each of [`CHANGES`] moves.
fn moved(method: &str) -> Result<[f64; 3]> {
    let all: Vec<String> = (1..=NODES + 1).map(|node| format!("node{node}")).collect();
    let before = owners(method, &all[..NODES])?;
    let moved = |names: &[String]| {
        let differing = before.iter().zip(owners(method, names)?).filter(|(was, is)| *was != is);
        Result::Ok(100.0 * differing.count() as f64 / before.len() as f64)
    };
    Ok([moved(&all)?, moved(&all[..NODES - 1])?, moved(&[&all[..4], &all[5..NODES]].concat())?])
}

fn frame<'a, 'b, 'c>(area: &'a Area<'c>, title: &str) -> ChartBuilder<'a, 'b, SVGBackend<'c>> {
    let mut builder = ChartBuilder::on(area);
    builder
        .caption(title, ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(52);
    builder
}

fn swatch(colour: RGBColor) -> impl Fn((i32, i32)) -> Rectangle<(i32, i32)> {
    move |(x, y)| Rectangle::new([(x, y - 5), (x + 14, y + 5)], colour.filled())
}

fn draw_curves(area: &Area<'_>, curves: &[Vec<(f64, f64)>; 2]) -> Result<()> {
    let mut chart = frame(area, "Deviation of ten nodes' shares")
        .build_cartesian_2d((1.0..1000.0).log_scale(), (0.1..100.0).log_scale())?;
    chart
        .configure_mesh()
        .label_style(("sans-serif", 15))
        .light_line_style(TRANSPARENT)
        .x_desc("virtual nodes")
        .x_label_formatter(&|vnodes| format!("{vnodes:.0}"))
        .y_label_formatter(&|percent: &f64| format!("{}%", (percent * 10.0).round() / 10.0))
        .draw()?;
    for (index, label, colour) in
        [(1, "1 probe: the textbook ring", COLOURS[3]), (0, "32 probes: the default", COLOURS[0])]
    {
        let line =
            LineSeries::new(curves[index].clone(), colour.filled().stroke_width(2)).point_size(3);
        chart.draw_series(line)?.label(label).legend(swatch(colour));
    }
    let mut legend = chart.configure_series_labels();
    Ok(legend
        .background_style(WHITE)
        .label_font(("sans-serif", 15))
        .position(SeriesLabelPosition::UpperRight)
        .draw()?)
}

fn draw_bars(area: &Area<'_>, bars: &[[f64; 3]]) -> Result<()> {
    let mut chart = frame(area, "Keys moved when ten nodes change")
        .build_cartesian_2d(-0.5..2.5, 0.0..140.0)?;
    chart
        .configure_mesh()
        .label_style(("sans-serif", 15))
        .light_line_style(TRANSPARENT)
        .disable_x_mesh()
        .x_labels(3)
        .x_label_formatter(&|change: &f64| CHANGES[change.round() as usize % 3].to_owned())
        .y_label_formatter(&|percent| {
            if *percent > 100.0 { String::new() } else { format!("{percent:.0}%") }
        })
        .draw()?;
    for (index, moved) in bars.iter().enumerate() {
        let lefts = (0..3).map(|change| f64::from(change) - 0.4 + 0.2 * index as f64);
        let tops = lefts.zip(*moved);
        let bar = |(left, top): (f64, f64)| {
            Rectangle::new([(left, 0.0), (left + 0.18, top)], COLOURS[index].filled())
        };
        chart
            .draw_series(tops.clone().map(bar))?
            .label(METHODS[index])
            .legend(swatch(COLOURS[index]));
        chart.draw_series(tops.map(|(left, top)| {
            Text::new(format!("{top:.0}"), (left + 0.03, top + 6.0), ("sans-serif", 14))
        }))?;
    }
    let mut legend = chart.configure_series_labels();
    Ok(legend
        .background_style(WHITE)
        .label_font(("sans-serif", 15))
        .position(SeriesLabelPosition::UpperLeft)
        .draw()?)
}
