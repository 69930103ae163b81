//! The example programs, and the documentation that quotes them.

use crate::support::Server;

#[expect(dead_code, reason = "its main is for the command line")]
#[path = "../../examples/interop.rs"]
mod interop;
#[expect(dead_code, reason = "its main is for the command line")]
#[path = "../../examples/tour.rs"]
mod tour;

#[tokio::test]
async fn the_tour_runs_and_leaves_nothing_behind() {
    let server = Server::start(&[]);
    // Spawning also shows that every future in it is `Send`.
    let (url, token) = (server.url.clone(), server.token("admin", "1h"));
    tokio::spawn(async move { tour::tour(&url, token).await }).await.unwrap().unwrap();
    assert!(server.connect().await.collections().await.unwrap().is_empty());
}

#[test]
fn every_example_in_the_manual_is_part_of_the_tour() {
    let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let tour = words(include_str!("../../examples/tour.rs"));
    let examples: Vec<_> = include_str!("../../../docs/rust.md").split("```rust").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let (code, _) = example.split_once("```").unwrap();
        assert!(tour.contains(&words(code)), "{code}");
    }
}

#[tokio::test]
async fn every_field_type_comes_back_as_it_went_in() {
    let server = Server::start(&[]);
    let collection = server.connect().await.collection("all", interop::fields()).await.unwrap();
    assert_eq!(collection.insert_many(interop::rows().unwrap()).await.unwrap(), 3);
    interop::check(&server.connect().await.open("all").await.unwrap()).await.unwrap();
}
