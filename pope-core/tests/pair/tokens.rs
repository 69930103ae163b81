//! Tokens: renewal, rejection, and what each role can open.

use crate::support::live::{Observer, everything};
use crate::support::*;
use pope_core::client::{Options, TokenSource};
use pope_core::protocol::{Reply, Request, Token};
use pope_core::session::{Authority, Grant, Role};
use pope_core::{Code, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Takes tokens of the form `ROLE EXPIRY`.
struct Trusting;

impl Authority for Trusting {
    fn authenticate(&self, token: Option<&Token>, _: u64) -> Result<Grant> {
        let grant = token.and_then(|token| token.0.split_once(' ')).and_then(|(role, expiry)| {
            Some(Grant {
                roles: vec![Role::parse(role)?],
                patterns: vec!["*".into()],
                expires: expiry.parse().ok(),
            })
        });
        grant.ok_or_else(|| Code::Unauthorized.error("the token is not genuine"))
    }
}

fn guarded() -> Pair {
    Pair::with(Setup { authority: Arc::new(Trusting), ..Setup::default() })
}

fn fixed(token: impl Into<String>) -> Options {
    Options { token: TokenSource::Fixed(token.into()), ..Options::default() }
}

/// A token function that is told how often it has been called, and that count.
fn issuing(
    issue: impl Fn(u32) -> Result<String> + Send + Sync + 'static,
) -> (Options, Arc<AtomicU32>) {
    let calls = Arc::new(AtomicU32::new(0));
    let counter = calls.clone();
    let token = TokenSource::Function(Arc::new(move || {
        Box::pin(std::future::ready(issue(counter.fetch_add(1, Relaxed))))
    }));
    (Options { token, ..Options::default() }, calls)
}

fn for_a_minute(pair: &Pair) -> Result<String> {
    Ok(format!("admin {}", pair.now() + 60_000))
}

#[tokio::test(start_paused = true)]
async fn a_token_is_renewed_before_the_server_refuses_anything() {
    let pair = guarded();
    let (wire, issuer) = (pair.wire(), pair.clone());
    // Every other renewal fails, by a broken function or a bad token.
    let (options, calls) = issuing(move |call| match call % 4 {
        1 => Err(Code::Unauthorized.error("the token function failed")),
        3 => Ok("forged".into()),
        _ => for_a_minute(&issuer),
    });
    let db = wire.connect(options).await.unwrap();
    let collection = numbers(&db).await;
    let rounds = db.link().stats().rounds;
    for n in 0..100 {
        sleep(6000).await;
        insert_one(&collection, n).await.unwrap();
    }
    assert_eq!((wire.attempts(), db.link().stats().rounds), (1, rounds + 100));
    assert!((20..30).contains(&calls.load(Relaxed)));
}

#[tokio::test(start_paused = true)]
async fn a_token_that_expires_unforeseen_is_renewed_and_the_call_repeated() {
    let pair = guarded();
    let (wire, issuer) = (pair.wire(), pair.clone());
    wire.on_reply(|_, reply| {
        if let Reply::Welcome { expires_in, .. } = reply {
            *expires_in = None;
        }
        Verdict::Pass
    });
    let (options, calls) = issuing(move |_| for_a_minute(&issuer));
    let db = wire.connect(options).await.unwrap();
    let collection = numbers(&db).await;
    sleep(61_000).await;
    insert_numbers(&collection, 0..40, 100_000).await.unwrap();
    assert_eq!((wire.attempts(), calls.load(Relaxed)), (1, 2));

    // Left idle, it is hung up on, and comes back with a fresh token.
    sleep(100_000).await;
    assert_holds(&db, 0..40).await;
    assert_eq!(wire.attempts(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_rejected_token_fails_connect_at_once() {
    let pair = guarded();
    for options in
        [Options::default(), fixed("forged"), fixed("admin 1"), issuing(|_| Ok("x".into())).0]
    {
        let wire = pair.wire();
        let (outcome, millis) = timed(wire.connect(options)).await;
        assert_eq!((failure(outcome).code(), millis, wire.attempts()), (Code::Unauthorized, 0, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_that_stays_rejected_is_not_retried_for_ever() {
    for renewable in [false, true] {
        let pair = guarded();
        let (wire, token) = (pair.wire(), for_a_minute(&pair));
        let options =
            if renewable { issuing(move |_| token.clone()).0 } else { fixed(token.unwrap()) };
        let db = wire.connect(options).await.unwrap();
        sleep(61_000).await;
        let (outcome, millis) = timed(db.collections()).await;
        assert_eq!(failure(outcome).code(), Code::Unauthorized);
        assert!(millis < 1000);

        sleep(3_600_000).await;
        assert_eq!(wire.attempts(), if renewable { 4 } else { 2 });
        assert_eq!(failure(db.collections().await).code(), Code::Unauthorized);
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_the_token_function_is_outlasted() {
    let pair = guarded();
    let (wire, issuer, start) = (pair.wire(), pair.clone(), pair.now());
    let (options, _) = issuing(move |_| match issuer.now() - start {
        1..200_000 => Err(Code::Unauthorized.error("the token function failed")),
        _ => for_a_minute(&issuer),
    });
    let db = wire.connect(options).await.unwrap();
    sleep(100_000).await;
    assert_eq!(failure(db.collections().await).message(), "the token function failed");
    sleep(100_000).await;
    db.collections().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_token_function_that_hangs_meets_the_deadline() {
    let token = TokenSource::Function(Arc::new(|| Box::pin(std::future::pending())));
    let (outcome, millis) =
        timed(guarded().wire().connect(Options { token, ..Options::default() })).await;
    assert_eq!((failure(outcome).code(), millis), (Code::Timeout, 30_000));
}

#[tokio::test(start_paused = true)]
async fn lesser_roles_open_an_existing_collection_with_a_definition() {
    let pair = guarded();
    numbers(&pair.wire().connect(fixed("write never")).await.unwrap()).await;
    let sensor = pair.wire().connect(fixed("insert never")).await.unwrap();
    let reader = pair.wire().connect(fixed("read never")).await.unwrap();

    let appendable = numbers(&sensor).await;
    insert_rows(&appendable, numbered(&schema(&appendable), 0..3, 1), Some("a")).await.unwrap();
    assert_eq!(failure(insert_one(&numbers(&reader).await, 9).await).code(), Code::Forbidden);
    assert_holds(&reader, 0..3).await;
    let definition = definition(numbered_fields(), None);
    assert_eq!(
        failure(sensor.collection("new", Some(&definition), None).await).code(),
        Code::Forbidden
    );
}

#[tokio::test(start_paused = true)]
async fn a_renewal_is_held_to_the_size_of_a_first_hello() {
    let wire = Pair::new(0).wire();
    let db = wire.connect(Options::default()).await.unwrap();
    wire.record();
    let token = Some(Token(" ".repeat(17 << 10)));
    let _call = db.link().call(Request::Hello { features: 0, token }).await.unwrap();
    sleep(1).await;
    let (0, Reply::Failed(failure)) = wire.replies().remove(0) else { panic!("it was accepted") };
    assert_eq!(pope_core::Error::from(failure).code(), Code::TooLarge);
}

#[tokio::test(start_paused = true)]
async fn a_watch_goes_on_through_renewals_and_stops_with_its_rights() {
    let pair = guarded();
    let writer = numbers(&pair.wire().connect(fixed("admin never")).await.unwrap()).await;
    let (issuer, demoter) = (pair.clone(), pair.clone());
    let demoted = move |call| {
        Ok(format!("{} {}", if call == 0 { "read" } else { "insert" }, demoter.now() + 60_000))
    };
    let mut watches = Vec::new();
    for options in [
        issuing(move |_| for_a_minute(&issuer)).0,
        issuing(demoted).0,
        fixed(for_a_minute(&pair).unwrap()),
        fixed("insert never"),
    ] {
        let followed = numbers(&pair.wire().connect(options).await.unwrap()).await;
        watches.push(Observer::watch(&everything(&followed), |_| true));
    }
    for n in 0..20 {
        sleep(11_000).await;
        insert_one(&writer, n).await.unwrap();
    }
    sleep(100).await;
    let ends = Vec::from_iter(watches.iter().map(|watch| (watch.states().len(), watch.ending())));
    let [forbidden, expired] = [Code::Forbidden, Code::Unauthorized].map(Some);
    assert_eq!(ends, [(21, None), (4, forbidden), (6, expired), (0, forbidden)]);
}

#[tokio::test(start_paused = true)]
async fn only_an_admin_creates_more_than_the_most_collections() {
    let mut setup = Setup { authority: Arc::new(Trusting), ..Setup::default() };
    setup.session.collections = 3.try_into().ok();
    let (pair, fields) = (Pair::with(setup), definition(numbered_fields(), None));
    let (wire, admin) = (pair.wire(), pair.wire().connect(fixed("admin never")).await.unwrap());
    let writer = wire.connect(fixed("write never")).await.unwrap();
    wire.record();
    let create = async |name| writer.collection(name, Some(&fields), None).await.map(drop);
    let outcomes = futures_util::future::join_all(["a", "b", "c", "d", "e"].map(create)).await;
    let refusals: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    assert_eq!(refusals.len(), 2);
    for error in refusals {
        assert!(error.code() == Code::TooLarge && error.message().contains("--max-collections"));
    }
    let mut requests = wire.requests().into_iter().map(|(_, request)| request);
    let repeat = requests.find(|request| matches!(request, Request::Create { .. })).unwrap();
    writer.link().request(repeat).await.unwrap();
    admin.collection("f", Some(&fields), None).await.unwrap();
    create("f").await.unwrap();
}
