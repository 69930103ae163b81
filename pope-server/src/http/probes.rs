//! `/healthz`, `/readyz` and `/metrics`. They need no token, so they name no collection.

use super::server::Server;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use pope_core::Code;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;

pub async fn health() -> &'static str {
    "ok\n"
}

pub async fn readiness(State(server): State<Arc<Server>>) -> (StatusCode, &'static str) {
    match tokio::time::timeout(Duration::from_secs(2), server.store.probe()).await {
        Ok(Ok(_)) => (StatusCode::OK, "ok\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "the store does not answer\n"),
    }
}

pub async fn metrics(State(server): State<Arc<Server>>) -> impl IntoResponse {
    let (load, engine) = (server.service.load(), server.engine.metrics());
    let sockets = server.max_sockets - server.sockets.available_permits();
    let series = [
        ("connections", "Open WebSockets.", sockets as u64),
        ("calls_total", "Calls opened.", load.calls),
        ("calls_running", "Calls in progress.", load.running),
        ("write_bytes", "Bytes of writes in flight.", load.write_bytes as u64),
        ("unsent_bytes", "Bytes of replies that wait for their readers.", load.unsent_bytes as u64),
        ("rows_written_total", "Rows appended.", engine.rows_written),
        ("rows_deleted_total", "Rows deleted.", engine.rows_deleted),
        ("rows_sent_total", "Rows sent in results.", engine.rows_sent),
        ("searches_total", "Descents of an index.", engine.searches),
        ("steps_total", "Rounds of splitting.", engine.steps),
        ("labels_sent_total", "Labels sent to be compared.", engine.labels_sent),
        ("checkpoints_total", "Checkpoints of trees.", engine.checkpoints),
        ("compactions_total", "Compactions that changed something.", engine.compactions),
        ("pivots_discarded_total", "Pivots lost to another server.", engine.pivots_discarded),
        (
            "trees_rebuilt_total",
            "Trees that were unsound, and started again.",
            engine.trees_rebuilt,
        ),
        ("nodes_paged_out_total", "Nodes that left memory to make room.", engine.nodes_paged_out),
        ("node_bytes", "Bytes of the nodes and pivots in memory.", engine.node_bytes),
        ("cache_bytes", "Bytes of cached pages.", engine.cache_bytes),
        ("unsaved_bytes", "Bytes that await a checkpoint.", engine.unsaved_bytes),
    ];
    let mut series = Vec::from(series);
    if let Some(keys) = server.provider.as_ref().map(|provider| provider.state()) {
        series.extend([
            ("jwks_failures_total", "Failed reads of the provider's keys.", keys.failures),
            ("jwks_read_timestamp_seconds", "When they were last read.", keys.read_at / 1000),
        ]);
    }
    if let Some(certificate) = &server.tls {
        let help = "When the certificate expires.";
        series.push(("tls_expiry_timestamp_seconds", help, certificate.expires()));
    }
    let mut text = String::new();
    for (name, help, value) in series {
        text += &format!("{}pope_{name} {value}\n", heading(name, help));
    }
    if let Some(trees) = clear_trees(&server).await {
        text += &heading("clear_trees", "Stored trees that are not sealed, and so show order.");
        text += &format!("pope_clear_trees {trees}\n");
    }
    text += &heading("failures_total", "Failed calls and connections, by error code.");
    // An alert on a counter's growth would miss the first failure of a series that began with it.
    for code in Code::ALL.iter().map(|code| code.as_str()) {
        let count = load.failures.get(code).unwrap_or(&0);
        text += &format!("pope_failures_total{{code=\"{code}\"}} {count}\n");
    }
    text += &heading("bucket_failures_total", "Requests to the object store that failed for good.");
    for (operation, count) in server.backend.bucket_failures() {
        text += &format!("pope_bucket_failures_total{{operation=\"{operation}\"}} {count}\n");
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// Only the store knows this. The other metrics must not wait long for it, or fail with it.
async fn clear_trees(server: &Server) -> Option<u64> {
    // Scrapes need no token, so together they get one of the store's connections.
    static ASKING: Mutex<()> = Mutex::const_new(());
    let ask = async {
        let _turn = ASKING.lock().await;
        server.store.count_clear_trees().await
    };
    tokio::time::timeout(Duration::from_secs(1), ask).await.ok()?.ok()
}

fn heading(name: &str, help: &str) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# HELP pope_{name} {help}\n# TYPE pope_{name} {kind}\n")
}
