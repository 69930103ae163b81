//! Watching and interrupting a client's writes.

use super::{Pair, Verdict, Wire, numbers};
use pope_core::cipher::Header;
use pope_core::client::{Collection, Database, Options};
use pope_core::protocol::{CollectionInfo, Reply, Request, Write};

/// A client on a wire of its own, with the collection `numbers`.
pub async fn numbers_client(pair: &Pair) -> (Wire, Database, Collection) {
    let wire = pair.wire();
    let db = wire.connect(Options::default()).await.unwrap();
    let collection = numbers(&db).await;
    (wire, db, collection)
}

/// The writes that the wire has recorded.
pub fn sent_writes(wire: &Wire) -> Vec<Write> {
    let write = |(_, sent)| if let Request::Write(write) = sent { Some(write) } else { None };
    wire.requests().into_iter().filter_map(write).collect()
}

/// Lets so many writes with rows through, and makes the server refuse the rest.
pub fn fail_writes_after(wire: &Wire, mut passing: usize) {
    wire.on_request(move |_, sent| {
        if let Request::Write(write) = sent
            && !write.rows.rows.is_empty()
        {
            write.target.id[0] ^= u8::from(passing == 0);
            passing = passing.saturating_sub(1);
        }
        Verdict::Pass
    });
}

/// The collection as the server describes it now.
pub async fn info_of(collection: &Collection) -> CollectionInfo {
    let open = Request::Open { name: collection.name().into() };
    let Reply::Collection(info) = collection.link().request(open).await.unwrap() else {
        panic!("not a collection")
    };
    info
}

/// The collection's current header, which must be under the pair's key.
pub async fn header_of(pair: &Pair, collection: &Collection) -> Header {
    let info = info_of(collection).await;
    Header::open(&pair.key.clone().into(), collection.name(), &info.id, &info.current).unwrap()
}
