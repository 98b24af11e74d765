//! A report as one page, with its plots in SVG.

use quick_xml::escape::escape;

use crate::report::{Moment, Report};

/// The plot's area within its picture: left, top, width and height.
const AREA: (f64, f64, f64, f64) = (56.0, 10.0, 400.0, 170.0);

type Series<'a> = (&'a str, Vec<(f64, f64)>);

fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let row = |cells: [String; N]| format!("<tr><td>{}</td></tr>\n", cells.join("</td><td>"));
    format!(
        "<table>\n<tr><th>{}</th></tr>\n{}</table>\n",
        header.join("</th><th>"),
        rows.map(row).collect::<String>()
    )
}

fn verdict(passed: bool) -> String {
    format!(r#"<b class="{0}">{0}</b>"#, if passed { "passed" } else { "missed" })
}

/// Round values from 0 to at least `most`.
fn ticks(most: f64) -> Vec<f64> {
    let most = if most > 0.0 { most.max(0.01) } else { 1.0 };
    let power = 10f64.powf((most / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0, 10.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|step| step * 5.0 >= most)
        .unwrap_or(power);
    (0..=(most / step).ceil().max(1.0) as u32)
        .map(|count| (f64::from(count) * step * 1000.0).round() / 1000.0)
        .collect()
}

/// `marks` are the labels along the bottom, each with its place. The last is at the right end.
fn plot(title: &str, series: &[Series<'_>], marks: &[(f64, String)]) -> String {
    let levels = ticks(series.iter().flat_map(|series| &series.1).fold(0.0, |most, point| point.1.max(most)));
    let (right, top) = (marks.last().map_or(1.0, |mark| mark.0), levels.last().copied().unwrap_or(1.0));
    let (x, y) =
        (|value: f64| AREA.0 + AREA.2 * value / right, |value: f64| AREA.1 + AREA.3 * (1.0 - value / top));
    let rules = levels.iter().map(|&level| format!(r#"<line x1="{}" x2="{}" y1="{2:.1}" y2="{2:.1}"/><text x="{3}" y="{2:.1}" dy="4" text-anchor="end">{level}</text>"#, AREA.0, x(right), y(level), AREA.0 - 6.0));
    let labels = marks
        .iter()
        .map(|(at, label)| format!(r#"<text x="{:.1}" y="200" text-anchor="middle">{label}</text>"#, x(*at)));
    let lines = series.iter().enumerate().map(|(index, (_, points))| {
        let points: Vec<_> =
            points.iter().map(|point| format!("{:.1},{:.1}", x(point.0), y(point.1))).collect();
        format!(r#"<polyline class="s{index}" points="{}"/>"#, points.join(" "))
    });
    let named = series.iter().enumerate().filter(|(_, series)| !series.0.is_empty());
    let legend: String =
        named.map(|(index, series)| format!(r#"<span class="s{index}">━ {}</span>"#, series.0)).collect();
    let picture: String = rules.chain(labels).chain(lines).collect();
    format!(
        "<figure><figcaption>{title}{legend}</figcaption><svg viewBox=\"0 0 480 208\" role=\"img\" aria-label=\"{title}\">{picture}</svg></figure>\n"
    )
}

fn plots(report: &Report) -> String {
    let seconds = ticks(report.moments.last().map_or(1.0, |moment| moment.second as f64));
    let seconds: Vec<_> = seconds.into_iter().map(|second| (second, format!("{second} s"))).collect();
    let over_time = |pick: fn(&Moment) -> Option<f64>| {
        report.moments.iter().filter_map(|moment| Some((moment.second as f64, pick(moment)?))).collect()
    };
    // Each further nine takes the same room.
    let nines: Vec<_> =
        (0..).map(f64::from).zip(["0", "p90", "p99", "p99.9", "p99.99"].map(str::to_owned)).collect();
    let curve = |name: &str| {
        report
            .times
            .get(name)
            .iter()
            .flat_map(|spread| &spread.curve)
            .map(|point| (2.0 - (100.0 - point.0).log10(), point.1))
            .collect()
    };
    let percentile = report.scenario.thresholds.percentile;
    [
        plot(
            "By percentile, ms",
            &[("access", curve("access")), ("mouth-to-ear", curve("mouth_to_ear"))],
            &nines,
        ),
        plot("By percentile, ms", &[("join", curve("join")), ("late entry", curve("late_entry"))], &nines),
        plot(
            &format!("p{percentile} over time, ms"),
            &[
                ("access", over_time(|moment| moment.access)),
                ("mouth-to-ear", over_time(|moment| moment.mouth_to_ear)),
            ],
            &seconds,
        ),
        plot(
            "Packets heard each second",
            &[("", over_time(|moment| Some(moment.heard_per_second)))],
            &seconds,
        ),
        plot("Clients joined", &[("", over_time(|moment| Some(moment.joined as f64)))], &seconds),
        plot(
            "Trouble",
            &[
                ("packets lost", over_time(|moment| Some(moment.lost as f64))),
                ("errors", over_time(|moment| Some(moment.errors as f64))),
            ],
            &seconds,
        ),
    ]
    .concat()
}

pub(crate) fn page(report: &Report) -> String {
    let (scenario, counts) = (&report.scenario, &report.counts);
    let (name, [ramp, duration]) = (
        escape(&scenario.name),
        [scenario.ramp, scenario.duration].map(|time| humantime::format_duration(time.0)),
    );
    let checks = report
        .checks
        .iter()
        .map(|check| [check.name.clone(), check.shown(), check.limit.to_string(), verdict(check.passed)]);
    let times = report.times.iter().map(|(name, spread)| {
        let [p50, p95, p99, p999, max] =
            [spread.p50, spread.p95, spread.p99, spread.p999, spread.max].map(|time| format!("{time:.2}"));
        [name.replace('_', " "), spread.count.to_string(), p50, p95, p99, p999, max]
    });
    let workers = report.workers.iter().map(|worker| {
        [
            escape(&worker.name).into_owned(),
            worker.clients.to_string(),
            worker.heard.to_string(),
            format!("{:.0}%", worker.busy * 100.0),
            if worker.finished { "yes" } else { "no" }.to_owned(),
        ]
    });
    let kinds = scenario.kinds.iter().map(|kind| {
        let [talk, pause] =
            [kind.talk, kind.pause].map(|time| humantime::format_duration(time.0).to_string());
        [
            format!("{} of {}", kind.count, kind.size),
            talk,
            pause,
            kind.contention.to_string(),
            kind.churn.to_string(),
        ]
    });
    let errors = report.errors.iter().map(|(cause, count)| [escape(cause).into_owned(), count.to_string()]);
    [
        format!("<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n<title>{name}: Talkburst load test</title>\n<style>\n{}</style>\n", include_str!("report.css")),
        format!("<h1>{name}: {}</h1>\n", verdict(report.passed)),
        format!("<p>{} clients in {} groups joined over {ramp} and talked for {duration}: {} bursts, {} packets heard and {} lost.</p>\n", scenario.clients(), scenario.groups().count(), counts["bursts"], counts["heard"], counts["lost"]),
        report.bottleneck.iter().map(|warning| format!("<p class=\"warning\">{}</p>\n", escape(warning))).collect(),
        table(["Check", "Measured", "At most", "Result"], checks),
        if report.errors.is_empty() { String::new() } else { "<h2>Errors</h2>\n".to_owned() + &table(["Cause", "Count"], errors) },
        "<h2>Times in ms, from when each send was due</h2>\n".to_owned() + &table(["Time", "Count", "p50", "p95", "p99", "p99.9", "Most"], times),
        format!("<h2>Plots</h2>\n<div class=\"plots\">\n{}</div>\n", plots(report)),
        "<h2>Workers</h2>\n".to_owned() + &table(["Worker", "Clients", "Packets heard", "Peak use of its cores", "Finished"], workers),
        "<h2>Scenario</h2>\n".to_owned() + &table(["Groups", "Talk", "Pause", "Contention", "Churn a minute"], kinds),
    ]
    .concat()
}
