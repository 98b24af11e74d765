//! Traces as a collector gets them, and metrics, rules and the dashboard as promtool sees them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use tonic::{Request, Response, Status};

use crate::support::*;

/// Each span, with its service.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<(String, Span)>>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        for batch in request.into_inner().resource_spans {
            let name = batch
                .resource
                .unwrap()
                .attributes
                .into_iter()
                .find(|attribute| attribute.key == "service.name");
            let Some(Value::StringValue(name)) = name.unwrap().value.unwrap().value else {
                panic!("no name")
            };
            let spans = batch.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.0.lock().unwrap().extend(spans.map(|span| (name.clone(), span)));
        }
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

impl Collector {
    /// For each span, the way to it from the start of its trace.
    fn paths(&self) -> BTreeSet<String> {
        let spans = self.0.lock().unwrap();
        let parent = |(_, child): &&(String, Span)| {
            spans
                .iter()
                .find(|(_, span)| span.trace_id == child.trace_id && span.span_id == child.parent_span_id)
        };
        let path = |last| {
            let steps = std::iter::successors(Some(last), parent)
                .map(|(service, span)| format!("{service}: {}", span.name));
            steps.reduce(|later, earlier| format!("{earlier} > {later}")).unwrap()
        };
        spans.iter().map(path).collect()
    }
}

#[test]
fn a_trace_follows_a_join_and_a_floor_request_across_the_services() {
    let (collector, address) = (Collector::default(), free_address(own_ip()));
    let server = tonic::transport::Server::builder().add_service(TraceServiceServer::new(collector.clone()));
    block_on(async { drop(tokio::spawn(server.serve(address.parse().unwrap()))) });
    let mut server = Server::separate_with(&["--otlp", &format!("http://{address}")]);
    server.create("crew", "");
    let [ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    Peer::new("cy", QUEUING).join(&server, "typo").unwrap_err();
    // A stop sends what still waits.
    server.services.drain(..).rev().for_each(|service| drop(service.process.terminate().ok()));

    let (paths, join) = (collector.paths(), "talkburst.v1.Sessions/JoinSession");
    for path in [
        format!("talkburst-participating: {join} > talkburst-controlling: {join} > talkburst-relay: queue batch"),
        "talkburst-relay: receive floor message > talkburst-controlling: handle floor message > talkburst-relay: queue batch".to_owned(),
    ] {
        assert!(paths.contains(&path), "{path} is not among {paths:#?}");
    }
    let spans = format!("{:?}", collector.0.lock().unwrap());
    assert!(spans.contains("NotFound") && !spans.contains("example.com"), "{spans}");
}

#[test]
fn a_collector_that_is_away_disturbs_nothing() {
    let mut server = Server::up_with(&["--otlp", &format!("http://{}", free_address(own_ip()))]);
    server.create("crew", "");
    let [ann, bob] = server.peers("crew", QUEUING, ["ann", "bob"]);
    ann.take_floor(&[&bob]);
    server.services.remove(0).process.terminate().ok();
    run(binary("talkburst-relay").args(["--otlp", "collector"])).fails_with("is not a URL such as");
}

fn deployed(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/monitoring").join(name)
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_and_the_dashboard_asks_for_what_exists() {
    let server = Server::up();
    server.create("crew", "");
    let reply = server.services[0].get("/metrics");
    let metrics = reply.split_once("\r\n\r\n").unwrap().1;
    std::fs::write(server.path("metrics"), metrics).unwrap();
    run(Command::new("sh").args(["-c", "promtool check metrics < metrics"]).current_dir(server.path("")))
        .ok();
    run(Command::new("promtool").args(["test", "rules"]).arg(deployed("alerts-test.yml"))).ok();

    let [alerts, dashboard] =
        ["alerts.yml", "dashboard.json"].map(|name| std::fs::read_to_string(deployed(name)).unwrap());
    let panels: serde_json::Value =
        serde_json::from_str(&dashboard.replace("$__rate_interval", "1m")).unwrap();
    let queries =
        panels["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = queries.enumerate().map(|(number, query)| serde_json::json!({ "record": format!("query{number}"), "expr": query["expr"] })).collect();
    std::fs::write(
        server.path("queries.yml"),
        serde_json::json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string(),
    )
    .unwrap();
    run(Command::new("promtool")
        .args(["check", "rules"])
        .args([deployed("alerts.yml"), server.path("queries.yml")]))
    .ok();
    let text = alerts + &dashboard;
    let named: BTreeSet<_> = text
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("talkburst_"))
        .collect();
    assert!(named.len() > 10);
    named.iter().for_each(|name| assert_has(metrics, &format!("\n{name}{{")));
}
