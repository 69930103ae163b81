//! What a collection can say of an index without a plan: quantiles, histograms, and what the server sees.

use crate::collection::Collection;
use crate::task::{Task, list, number, numbers};
use crate::values::{Values, copy, to_js};
use js_sys::Promise;
use pope_core::schema::Value;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
impl Collection {
    #[wasm_bindgen(unchecked_return_type = "Promise<unknown>")]
    pub fn min(&self, task: &Task, field: String) -> Promise {
        let collection = self.0.clone();
        task.run(async move |state| collection.min(&field, &state.reporter()).await.map(found))
    }

    #[wasm_bindgen(unchecked_return_type = "Promise<unknown>")]
    pub fn max(&self, task: &Task, field: String) -> Promise {
        let collection = self.0.clone();
        task.run(async move |state| collection.max(&field, &state.reporter()).await.map(found))
    }

    #[wasm_bindgen(unchecked_return_type = "Promise<unknown>")]
    pub fn quantile(&self, task: &Task, field: String, q: f64) -> Promise {
        let collection = self.0.clone();
        task.run(async move |state| {
            collection.quantile(&field, q, &state.reporter()).await.map(found)
        })
    }

    #[wasm_bindgen(unchecked_return_type = "Promise<number[]>")]
    pub fn histogram(&self, task: &Task, field: String, edges: Vec<u8>) -> Promise {
        let collection = self.0.clone();
        task.run(async move |state| {
            let (mut values, mut edges) = (Values(&edges), Vec::new());
            while !values.is_empty() {
                edges.push(values.value()?);
            }
            Ok(numbers(&collection.histogram(&field, &edges, &state.reporter()).await?))
        })
    }

    /// Gives rows, pivots, incomparable pairs, their fraction, unrouted rows, buckets, and for a
    /// concealed index the rows fetched.
    #[wasm_bindgen(
        unchecked_return_type = "Promise<[number, number, number, number, number, number[], number | undefined]>"
    )]
    pub fn leakage(&self, task: &Task, field: String) -> Promise {
        let collection = self.0.clone();
        task.run(async move |_| {
            let leakage = collection.leakage(&field).await?;
            Ok(list(&[
                number(leakage.rows),
                number(leakage.pivots),
                (leakage.incomparable_pairs as f64).into(),
                leakage.incomparable_fraction().into(),
                number(leakage.unrouted),
                numbers(&leakage.buckets),
                leakage.fetched_rows.map_or(JsValue::UNDEFINED, number),
            ]))
        })
    }

    /// Gives each row's position, sealed bytes and labels.
    #[wasm_bindgen(unchecked_return_type = "Promise<[number, Uint8Array, ...Uint8Array[]][]>")]
    pub fn peek(&self, task: &Task, count: u32) -> Promise {
        let collection = self.0.clone();
        task.run(async move |_| {
            let mut rows = Vec::new();
            for row in collection.peek(count.into()).await? {
                let mut parts = vec![number(row.position), copy(&row.sealed)];
                parts.extend(row.labels.iter().map(|label| copy(label)));
                rows.push(list(&parts));
            }
            Ok(list(&rows))
        })
    }
}

fn found(value: Option<Value<'_>>) -> JsValue {
    value.map_or(JsValue::UNDEFINED, |value| to_js(&value))
}
