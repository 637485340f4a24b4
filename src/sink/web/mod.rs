//! HTTP, read-only: `/metrics`, `/healthz`, and the live page with its data.

mod board;

pub use board::{News, Waves};

use super::Inbox;
use crate::assets::{CHARTS_SCRIPT, STYLE, UPLOT_SCRIPT, UPLOT_STYLE};
use crate::{clock, error::Error, lock, metrics::Metrics};
use axum::extract::{Query, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::get};
use board::Panel;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::net::{IpAddr, TcpListener};
use std::sync::{Arc, Mutex};

pub const CAPACITY: usize = 50_000;
const USUAL_ADDRESS: &str = "127.0.0.1:9737";
const MOST_CONNECTIONS: usize = 128;
const MOST_REQUEST_BYTES: usize = 16 << 10;
const CONNECTION_SECONDS: f64 = 10.0;

const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html", include_str!("../../../web/index.html")),
    ("/live.js", "text/javascript", include_str!("../../../web/live.js")),
    ("/charts.js", "text/javascript", CHARTS_SCRIPT),
    ("/style.css", "text/css", STYLE),
    ("/uplot.js", "text/javascript", UPLOT_SCRIPT),
    ("/uplot.css", "text/css", UPLOT_STYLE),
];

pub struct Site {
    panels: Vec<Mutex<Panel>>,
    metrics: Metrics,
    /// Tells the page that the daemon has restarted.
    started: jiff::Timestamp,
}

/// With no address given, a second daemon takes a free port rather than fail.
pub fn bind(address: Option<&str>) -> Result<TcpListener, Error> {
    let bound = match address {
        Some(address) => TcpListener::bind(address),
        None => TcpListener::bind(USUAL_ADDRESS)
            .inspect_err(|error| tracing::warn!("{USUAL_ADDRESS}: {error}"))
            .or_else(|_| TcpListener::bind("127.0.0.1:0")),
    };
    let listener = bound.map_err(|cause| Error::Listen { address: address.unwrap_or(USUAL_ADDRESS).into(), cause })?;
    listener.set_nonblocking(true)?;
    tracing::info!("the live page is at http://{}/", listener.local_addr()?);
    Ok(listener)
}

/// A page elsewhere can point its own name at 127.0.0.1, so on loopback only local names are served.
fn is_local(host: &str) -> bool {
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

async fn guard(State(on_loopback): State<bool>, request: Request, next: Next) -> Response {
    if on_loopback && !request.headers().get_all(header::HOST).iter().all(|host| host.to_str().is_ok_and(is_local)) {
        return (StatusCode::FORBIDDEN, "this address answers to localhost and 127.0.0.1 only\n").into_response();
    }
    let mut response = next.run(request).await;
    let policy = "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'";
    let headers = [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn health(State(site): State<Arc<Site>>) -> (StatusCode, String) {
    match site.metrics.problems() {
        problems if problems.is_empty() => (StatusCode::OK, "ok\n".into()),
        problems => (StatusCode::SERVICE_UNAVAILABLE, problems.join("\n") + "\n"),
    }
}

async fn animals(State(site): State<Arc<Site>>) -> Json<Value> {
    let animals: Value = site.panels.iter().map(|panel| lock(panel).summary()).collect();
    Json(json!({"started": site.started, "problems": site.metrics.problems(), "animals": animals}))
}

#[derive(serde::Deserialize)]
struct SignalQuery {
    animal: String,
    #[serde(default)]
    since: f64,
}

async fn signal(State(site): State<Arc<Site>>, Query(query): Query<SignalQuery>) -> Result<Json<Value>, StatusCode> {
    let panel = site.panels.iter().map(lock).find(|panel| panel.id == query.animal).ok_or(StatusCode::NOT_FOUND)?;
    Ok(Json(panel.signal(query.since)))
}

impl Site {
    pub fn new<'a>(animals: impl Iterator<Item = &'a String>, metrics: &Metrics) -> Arc<Self> {
        let panels = animals.map(|id| Mutex::new(Panel::new(id))).collect();
        Arc::new(Self { panels, metrics: metrics.clone(), started: jiff::Timestamp::now() })
    }

    /// Takes news in batches, so that scoring seldom pays for waking this thread.
    pub fn follow(&self, mut inbox: Inbox<(usize, News)>) {
        while let Some((animal, news)) = inbox.next() {
            lock(&self.panels[animal]).take(news);
            if inbox.is_empty() {
                std::thread::sleep(clock::seconds(0.05));
            }
        }
    }

    fn router(self: Arc<Self>, on_loopback: bool) -> Router {
        let file = |router: Router<_>, (path, kind, text): (_, &str, _)| {
            router.route(path, get(([(header::CONTENT_TYPE, format!("{kind}; charset=utf-8"))], text)))
        };
        let metrics = async |State(site): State<Arc<Self>>| {
            ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], site.metrics.text())
        };
        let history = async |State(site): State<Arc<Self>>| {
            Json(site.panels.iter().map(|panel| lock(panel).history()).collect::<Value>())
        };
        FILES
            .into_iter()
            .fold(Router::new(), file)
            .route("/metrics", get(metrics))
            .route("/healthz", get(health))
            .route("/api/animals", get(animals))
            .route("/api/history", get(history))
            .route("/api/signal", get(signal))
            .layer(middleware::from_fn_with_state(on_loopback, guard))
            .with_state(self)
    }

    /// Serves for as long as the process lives. When connections abound the oldest goes, so idlers shut nobody out.
    pub fn serve(self: Arc<Self>, listener: TcpListener) -> std::io::Result<()> {
        let router = self.router(listener.local_addr()?.ip().is_loopback());
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let (listener, mut open) = (tokio::net::TcpListener::from_std(listener)?, VecDeque::new());
            loop {
                let Ok((stream, _)) = listener.accept().await else {
                    tokio::time::sleep(clock::seconds(0.1)).await;
                    continue;
                };
                let mut builder = hyper::server::conn::http1::Builder::new();
                builder.keep_alive(false).max_buf_size(MOST_REQUEST_BYTES);
                let connection =
                    builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
                open.push_back(tokio::spawn(tokio::time::timeout(clock::seconds(CONNECTION_SECONDS), connection)));
                open.retain(|task| !task.is_finished());
                open.drain(..open.len().saturating_sub(MOST_CONNECTIONS)).for_each(|task| task.abort());
                tokio::task::yield_now().await;
            }
        })
    }
}
