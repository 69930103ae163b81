//! The native half of `npm run bench`. It plays the plan on its standard input against the POPE
//! server at the URL that it is given, or against mOPE without one, and prints its figures as JSON.

mod mope;
mod workload;

use pope_client::{Bounds, Collection, CollectionOptions, Database, Key, Options, connect, row};
use std::ops::Range;
use workload::{Digest, Outcome, Plan, Table, Texts, fields, scramble};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome<()> {
    let plan = Plan::parse(&std::io::read_to_string(std::io::stdin())?)?;
    let Some(url) = std::env::args().nth(1) else {
        return plan.play(&mut mope::Client::start()?).await;
    };
    let db = connect(&url, Options::new().key(Key::generate()?)).await?;
    let options = CollectionOptions::new().fields(fields()).fanout(plan.fanout);
    let collection = db.collection_with("bench", options).await?;
    plan.play(&mut Pope { db, collection }).await
}

struct Pope {
    db: Database,
    collection: Collection,
}

impl Table for Pope {
    async fn insert(&mut self, rows: Range<u32>, texts: &Texts) -> Outcome<()> {
        let rows = rows.map(|row| row! { "label" => scramble(row), "text" => texts.of(row) });
        self.collection.insert_many(rows).await?;
        Ok(())
    }

    async fn query(&mut self, labels: Range<f64>, digest: &mut Digest) -> Outcome<()> {
        let bounds = Bounds::new().gte(labels.start).lt(labels.end);
        let rows = self.collection.query("label", bounds).to_vec().await?;
        rows.iter().try_for_each(|row| digest.add(row.values()))
    }

    fn rounds_and_labels(&self) -> (u64, u64) {
        let stats = self.db.stats();
        (stats.rounds, stats.labels)
    }
}
