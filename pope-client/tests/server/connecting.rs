//! Addresses, TLS, tokens, keys, and servers that fail.

use crate::support::{Server, ns, numbers};
use futures_util::{SinkExt, StreamExt};
use pope_client::{Bounds, Code, CollectionOptions, Key, Options, Status, connect, row};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};

async fn refusal(url: &str, options: Options) -> Code {
    connect(url, options).await.unwrap_err().code()
}

async fn listener() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    (listener, url)
}

/// A WebSocket server that answers the first frame with `reply`.
async fn impostor(speaks_pope: bool, reply: Message) -> String {
    let (listener, url) = listener().await;
    let agree = move |_: &Request, mut response: Response| {
        if speaks_pope {
            response.headers_mut().insert("sec-websocket-protocol", "pope.v1".parse().unwrap());
        }
        Ok(response)
    };
    tokio::spawn(async move {
        let (tcp, _) = listener.accept().await.unwrap();
        let mut socket = tokio_tungstenite::accept_hdr_async(tcp, agree).await.unwrap();
        socket.next().await;
        // The client may hang up before it has read it all.
        let _ = socket.send(reply).await;
        socket.next().await;
    });
    url
}

#[tokio::test]
async fn a_bad_url_is_refused_without_being_repeated() {
    let (_listener, url) = listener().await;
    let (_, address) = url.split_once("//").unwrap();
    let urls = [
        String::new(),
        address.into(),
        format!("http://{address}"),
        format!("ws://secret@{address}"),
        format!("{url}secret"),
        format!("{url}00000"),
    ];
    for url in urls {
        let error = connect(&url, Options::new()).await.unwrap_err();
        assert_eq!(error.code(), Code::InvalidValue, "{url}");
        assert!(!error.message().contains("secret"));
    }
}

#[tokio::test]
async fn a_server_that_is_silent_gone_or_no_pope_fails_connect() {
    let (silent, url) = listener().await;
    assert_eq!(
        refusal(&url, Options::new().timeout(Duration::from_millis(100))).await,
        Code::Timeout
    );
    drop(silent);
    assert_eq!(refusal(&url, Options::new()).await, Code::Connection);

    let oversized = Message::binary(vec![0; (4 << 20) + 1]);
    for (speaks_pope, reply, code) in [
        (false, Message::text(""), Code::UnsupportedVersion),
        (true, Message::text("hello"), Code::Integrity),
        (true, oversized, Code::Integrity),
        (true, Message::Close(None), Code::Connection),
    ] {
        assert_eq!(refusal(&impostor(speaks_pope, reply).await, Options::new()).await, code);
    }
}

#[tokio::test]
async fn tls_works_only_with_a_trusted_certificate_for_that_host() {
    let folder = tempfile::tempdir().unwrap();
    let serve = |host: &str| {
        let made = rcgen::generate_simple_self_signed([host.into()]).unwrap();
        let [cert, key] =
            ["cert", "key"].map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&cert, made.cert.pem()).unwrap();
        std::fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        (Server::start(&["--tls-cert", &cert, "--tls-key", &key]), made.cert.pem())
    };
    let (server, pem) = serve("127.0.0.1");
    assert!(server.url.starts_with("wss://"));
    assert_eq!(refusal(&server.url, server.options()).await, Code::Connection);
    assert_eq!(
        refusal(&server.url, server.options().root_certificates("x")).await,
        Code::InvalidValue
    );

    let db = connect(&server.url, server.options().root_certificates(pem)).await.unwrap();
    let (collection, note) = (numbers(&db).await, "x".repeat(100_000));
    collection.insert_many((0..100).map(|n| row! { "n" => n, "note" => &note })).await.unwrap();
    let rows = collection.query("n", Bounds::new()).to_vec().await.unwrap();
    assert_eq!(ns(rows), Vec::from_iter(0..100));

    let (other, pem) = serve("other.invalid");
    assert_eq!(refusal(&other.url, other.options().root_certificates(pem)).await, Code::Connection);
}

#[tokio::test]
async fn tokens_and_keys_are_checked_and_stay_out_of_debug_output() {
    let server = Server::start(&[]);
    assert_eq!(refusal(&server.url, Options::new()).await, Code::Unauthorized);
    assert_eq!(refusal(&server.url, Options::new().token("a.b.c")).await, Code::Unauthorized);
    let broken = Options::new().token_with(|| async { Err("hunter2") });
    let error = connect(&server.url, broken).await.unwrap_err();
    assert!(error.code() == Code::Unauthorized && !error.message().contains("hunter2"));
    assert!(!format!("{:?}", server.options().token("hunter2")).contains("hunter2"));

    numbers(&server.connect().await).await;
    let keyless =
        connect(&server.url, Options::new().token(server.token("read", "1h"))).await.unwrap();
    let open = |key| keyless.collection_with("numbers", CollectionOptions::new().key(key));
    assert_eq!(keyless.open("numbers").await.unwrap_err().code(), Code::InvalidValue);
    assert_eq!(open(Key::generate().unwrap()).await.unwrap_err().code(), Code::WrongKey);
    let readable = open(server.key.clone()).await.unwrap();
    assert_eq!(readable.insert(row! { "n" => 1 }).await.unwrap_err().code(), Code::Forbidden);
}

#[tokio::test]
async fn a_token_function_outlives_its_first_token() {
    let server = Server::start(&[]);
    let tokens = Mutex::new(vec![server.token("admin", "1h"), server.token("admin", "3s")]);
    let options = server
        .options()
        .token_with(move || std::future::ready(tokens.lock().unwrap().pop().ok_or(())));
    let db = connect(&server.url, options).await.unwrap();
    tokio::time::sleep(Duration::from_millis(3100)).await;
    assert!(db.collections().await.unwrap().is_empty());
}

#[tokio::test]
async fn the_client_outlives_a_restart_and_reports_it() {
    let (mut server, statuses) = (Server::start(&[]), Arc::new(Mutex::new(Vec::new())));
    let heard = statuses.clone();
    let options = server.options().on_status(move |status| heard.lock().unwrap().push(status));
    let db = connect(&server.url, options).await.unwrap();
    let collection = numbers(&db).await;
    collection.insert(row! { "n" => 1 }).await.unwrap();
    server.restart();
    collection.insert(row! { "n" => 2 }).await.unwrap();
    assert_eq!(ns(collection.query("n", Bounds::new()).to_vec().await.unwrap()), [1, 2]);

    db.close();
    db.close();
    assert_eq!(collection.count().await.unwrap_err().code(), Code::Closed);
    let expected = [Status::Connected, Status::Reconnecting, Status::Connected, Status::Closed];
    assert_eq!(*statuses.lock().unwrap(), expected);
}
