//! The life of a server: start, accept, maintain, drain.

use crate::auth::provider::Provider;
use crate::auth::{Gate, Keyring};
use crate::host::Tokio;
use crate::http::{self, Certificate, Server, Site};
use crate::maintenance;
use crate::options::Serve;
use crate::signals::{Signal, Signals};
use crate::socket::DRAIN;
use crate::store::all_names;
use crate::store::postgres::Access;
use crate::terminal::say;
use pope_core::engine::{self, Engine};
use pope_core::session::{self, Anyone, Authority, Service};
use pope_core::{Code, Result};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

/// Connections beyond `--max-connections`, so that a full server can still say so and be probed.
const SPARE_CONNECTIONS: u32 = 256;
const COMPACT_EVERY: Duration = Duration::from_secs(60);

pub async fn serve(options: Serve) -> Result<()> {
    // Whatever can be refused is refused before the data folder is touched.
    let mut signals = Signals::new()
        .map_err(|error| Code::Storage.error(format!("cannot watch signals: {error}")))?;
    let address = resolve(&options).await?;
    let tls = options.tls_cert.as_deref().zip(options.tls_key.as_deref());
    let tls = tls.map(|(chain, key)| Certificate::open(chain, key)).transpose()?;
    let private = [
        Some(options.keys.location.data.clone()),
        Some(options.keys.path()),
        options.tls_key.clone(),
    ];
    let site = options
        .www
        .clone()
        .map(|root| Site::new(root, private.into_iter().flatten().collect()))
        .transpose()?;
    let provider = if options.no_auth { None } else { Provider::start(options.provider).await? };

    let backend = options.keys.location.open(&options.remote, Access::Create).await?;
    let store = backend.store();
    if store.is_shared() && !options.no_auth && !options.keys.path().exists() {
        tracing::warn!(
            "making a new secret file; every server on this database needs the same one"
        );
    }
    let keyring =
        (!options.no_auth).then(|| Keyring::open(options.keys.path())).transpose()?.map(Arc::new);
    let authority: Arc<dyn Authority> = match keyring.clone() {
        Some(keyring) => Arc::new(Gate { keyring, provider: provider.clone() }),
        None => Arc::new(Anyone),
    };
    // As pages of one size replace those of another, the allocator holds more than is in use, in
    // proportion to the cache. A quarter of the operator's figure is left for that.
    let cache_bytes = (options.cache_mib as usize).saturating_mul(3 << 18);
    let grace = Duration::from_secs(options.compact_grace);
    let require_tree_keys = options.require_tree_keys;
    let engine = backend.engine(engine::Options {
        cache_bytes,
        grace,
        require_tree_keys,
        quota_bytes: options.quota_mib.map(|mib| u64::from(mib.get()) << 20),
        inbox_bytes: u64::from(options.inbox_mib.get()) << 20,
        ..Default::default()
    });
    let limits =
        session::Options { rate: options.rate_limit, collections: options.max_collections };
    let server = Arc::new(Server {
        service: Service::new(engine.clone(), Arc::new(Tokio), authority, limits),
        engine: engine.clone(),
        store,
        backend,
        provider,
        tls,
        prefix: options.path_prefix,
        site,
        origins: options.allow_origin,
        max_sockets: options.max_connections as usize,
        sockets: Semaphore::new(options.max_connections as usize),
        stopping: watch::Sender::new(false),
    });

    let capacity = options.max_connections + SPARE_CONNECTIONS;
    if rlimit::increase_nofile_limit(2 * u64::from(capacity))
        .is_ok_and(|files| files < capacity.into())
    {
        tracing::warn!("the limit on open files is below --max-connections");
    }
    let (listener, address) = bind(address).map_err(|error| {
        Code::Connection
            .error(format!("cannot listen on {address}: {error}; choose another --listen"))
    })?;
    if server.tls.is_none() && !address.ip().to_canonical().is_loopback() {
        tracing::warn!("tokens travel unencrypted; use --tls-cert and --tls-key, or a TLS proxy");
    }
    if !server.store.is_shared() {
        let folder = options.keys.location.data.clone();
        tokio::spawn(maintenance::serve(folder, server.backend.clone(), engine.clone()));
    }
    tokio::spawn(tick(engine.clone()));
    tokio::spawn(compact(server.clone(), grace.min(COMPACT_EVERY)));
    tokio::spawn(follow_files(server.clone(), keyring.clone()));
    tracing::info!(%address, version = env!("CARGO_PKG_VERSION"), auth = !options.no_auth, "serving");
    say(format_args!(
        "listening on {}://{address}",
        if server.tls.is_some() { "wss" } else { "ws" }
    ))?;

    let connections = Arc::new(Semaphore::new(capacity as usize));
    tokio::select! {
        () = accept(listener, &server, &connections) => {}
        () = obey(&mut signals, &server, keyring.as_deref()) => {}
        () = end_of_stdin(), if options.stop_with_stdin => {}
    }
    stop(&server, &connections, capacity).await
}

async fn resolve(options: &Serve) -> Result<SocketAddr> {
    let listen = &options.listen;
    let found: Vec<_> = tokio::net::lookup_host(listen).await.into_iter().flatten().collect();
    // `localhost` is often both, and more clients reach IPv4.
    let Some(&address) = found.iter().find(|address| address.is_ipv4()).or(found.first()) else {
        return Err(Code::InvalidValue
            .error(format!("--listen {listen} is not a known HOST:PORT, such as 127.0.0.1:7673")));
    };
    if options.no_auth && !address.ip().to_canonical().is_loopback() {
        return Err(Code::InvalidValue.error(format!(
            "--no-auth needs a loopback address, and {address} is not one; use tokens there"
        )));
    }
    Ok(address)
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart must not wait for the last run's connections to time out.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    let address = socket.local_addr()?;
    Ok((socket.listen(4096)?, address))
}

async fn accept(listener: TcpListener, server: &Arc<Server>, connections: &Arc<Semaphore>) {
    let router = http::router(server.clone());
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let Ok(permit) = connections.clone().try_acquire_owned() else { continue };
                let (server, router) = (server.clone(), router.clone());
                tokio::spawn(async move {
                    http::connection(stream, peer, &server, router).await;
                    drop(permit);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn stop(server: &Server, connections: &Semaphore, capacity: u32) -> Result<()> {
    tracing::info!("draining");
    server.service.drain();
    server.stopping.send_replace(true);
    let drained = async {
        let _all = connections.acquire_many(capacity).await;
        while server.service.load().running > 0 {
            sleep(Duration::from_millis(10)).await;
        }
    };
    if timeout(DRAIN + Duration::from_secs(3), drained).await.is_err() {
        tracing::warn!("some connections did not end in time");
    }
    server.engine.checkpoint().await?;
    tracing::info!("stopped");
    Ok(())
}

async fn tick(engine: Arc<Engine>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        if let Err(error) = engine.tick().await {
            tracing::error!(%error, "background work failed, and will be tried again");
        }
    }
}

/// Returns at a signal to stop.
async fn obey(signals: &mut Signals, server: &Server, keyring: Option<&Keyring>) {
    while signals.next().await == Signal::Reload {
        reload_files(server, keyring);
        server.provider.iter().for_each(|provider| provider.reload());
        tracing::info!("reloaded");
    }
}

async fn follow_files(server: Arc<Server>, keyring: Option<Arc<Keyring>>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        reload_files(&server, keyring.as_deref());
    }
}

fn reload_files(server: &Server, keyring: Option<&Keyring>) {
    keyring.into_iter().for_each(Keyring::reload);
    server.tls.iter().for_each(Certificate::reload);
}

async fn compact(server: Arc<Server>, period: Duration) {
    loop {
        sleep(period).await;
        // A store that cannot list has logged why.
        for name in all_names(&*server.store).await.unwrap_or_default() {
            if *server.stopping.borrow() {
                return;
            }
            match server.engine.compact(&name, false).await {
                // A conflict means that another server is doing it.
                Err(error) if !matches!(error.code(), Code::NotFound | Code::Conflict) => {
                    tracing::error!(%error, collection = name, "cannot compact");
                }
                _ => {}
            }
        }
        // Another server may have died before it had cleared up. A failure is logged by the store.
        if server.store.is_shared() {
            server.store.reclaim().await.ok();
        }
    }
}

/// The read has a thread of its own, because the runtime would wait for one of its own at exit.
async fn end_of_stdin() {
    let (ended, end) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || ended.send(io::copy(&mut io::stdin(), &mut io::sink())));
    end.await.ok();
}
