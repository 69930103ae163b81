//! Reading rows by their primary keys. The server is given tokens, and no tree is involved.

use super::reader::Reader;
use super::{Found, Seen, Selection};
use crate::cipher::Shuffle;
use crate::client::key_set::{KEYS_AT_ONCE, KeySet};
use crate::client::link::rules::broken;
use crate::client::{Collection, OnProgress};
use crate::protocol::Request;
use crate::schema::{PlainRows, RowTest, Schema, Value};
use crate::{Result, limits};
use std::sync::Arc;

/// The distinct keys that a call asks for.
pub(super) struct Wanted {
    set: KeySet,
}

/// The rows that were found for some keys.
pub struct ByKey {
    pub found: Found,
    /// For each key that was asked for, its row in `found`.
    pub rows: Vec<Option<usize>>,
}

impl Collection {
    /// The rows of keys that `schema` has [encoded](Schema::encode_key), in one round for each 65,536.
    pub async fn get_many(
        &self,
        schema: &Arc<Schema>,
        keys: &PlainRows,
        on_progress: OnProgress<'_>,
    ) -> Result<ByKey> {
        let mut reader = Reader::new(self, None)?;
        schema.key()?;
        let (mut set, mut numbers) = (KeySet::new(keys.len(), self.random())?, Vec::new());
        for key in keys.iter() {
            numbers.push(set.insert(key));
            if numbers.len() % KEYS_AT_ONCE == 0 {
                self.link().pause().await;
            }
        }
        let wanted = Wanted { set };
        loop {
            match wanted.read(&mut reader, on_progress).await {
                Ok(ByKey { found, rows }) => {
                    return Ok(ByKey {
                        found,
                        rows: numbers.iter().map(|&key| rows[key]).collect(),
                    });
                }
                Err(error) => reader.recover(error).await?,
            }
        }
    }

    /// The row with this primary key, if there is one.
    pub fn select_key(&self, value: &Value<'_>) -> Result<Selection> {
        let (schema, mut keys) = (self.opened().schema.clone(), PlainRows::new());
        schema.encode_key(value, &mut keys)?;
        let mut set = KeySet::new(1, self.random())?;
        set.insert(keys.get(0));
        // A row that is followed through an update may have been given another key.
        let conditions = vec![RowTest::of_key(schema.key()?.clone(), keys.get(0))];
        Ok(Selection { conditions, key: Some(Arc::new(Wanted { set })), ..self.scan() })
    }
}

impl Wanted {
    /// One attempt to read the rows of all the keys.
    pub async fn read(&self, reader: &mut Reader, on_progress: OnProgress<'_>) -> Result<ByKey> {
        let (opened, keys) = (reader.opened.clone(), &self.set.keys);
        let column = opened.schema.key()?;
        let (mut all, mut seen) = (Found::new(&opened.schema), Seen::default());
        let mut rows = vec![None; keys.len()];
        // Callers often list keys in order, which the server must not see.
        let order = Shuffle::new(keys.len(), reader.collection.random())?.finish();
        for some in order.chunks(limits::BATCH_ROWS) {
            let tokens = opened.sealer.tokens(&keys.fetch(some)).into_flattened().into();
            reader.read(Request::Lookup { target: opened.target.clone(), tokens }).await?;
            while let Some(frame) = reader.frame(on_progress).await? {
                let found = Found::open(reader, frame, &mut seen, false).await?;
                for (row, number) in found.rows.iter().zip(all.len()..) {
                    let key = self.set.find(column.key_of(row, &mut [0; 8]));
                    let key = key.ok_or_else(|| broken("sent a row with another primary key"))?;
                    if rows[key].replace(number).is_some() {
                        return Err(broken("sent two rows with one primary key"));
                    }
                }
                all.append(&found);
            }
        }
        Ok(ByKey { found: all, rows })
    }
}
