//! Queries. A field of `None` is a scan.

use crate::collection::Collection;
use crate::error::{Outcome, misuse};
use crate::task::{Task, list, number, numbers};
use crate::values::{Values, copy, to_js};
use js_sys::Promise;
use pope_core::Result;
use pope_core::client::query::{Order, Selection};
use pope_core::schema::Value;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
impl Collection {
    #[wasm_bindgen(js_name = checkBounds)]
    pub fn check_bounds(&self, field: &str, bounds: &[u8]) -> Outcome<()> {
        self.0.opened().schema.index(field)?.range(&Values(bounds).bounds()?)?;
        Ok(())
    }

    #[wasm_bindgen(unchecked_return_type = "Promise<number>")]
    pub fn count(&self, task: &Task, field: Option<String>, bounds: &[u8]) -> Outcome<Promise> {
        let selection = self.select(field, bounds)?;
        Ok(task.run(async move |state| selection.count(&state.reporter()).await.map(number)))
    }

    /// Gives the task a cursor: ascending, descending, or with `None` in any order.
    #[wasm_bindgen(js_name = openCursor)]
    pub fn open_cursor(
        &self,
        task: &Task,
        field: Option<String>,
        bounds: &[u8],
        descending: Option<bool>,
        after: Option<String>,
    ) -> Outcome<()> {
        let order = match descending {
            Some(false) => Order::Ascending,
            Some(true) => Order::Descending,
            None => Order::Any,
        };
        let cursor = self.select(field, bounds)?.cursor(order, after.as_deref())?;
        task.0.cursor.set(Some(Box::new(cursor)));
        Ok(())
    }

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

    /// Gives rows, pivots, incomparable pairs, their fraction, unrouted rows, and buckets.
    #[wasm_bindgen(
        unchecked_return_type = "Promise<[number, number, number, number, number, number[]]>"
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

impl Collection {
    fn select(&self, field: Option<String>, bounds: &[u8]) -> Result<Selection> {
        self.0.link().check_open()?;
        match field {
            Some(field) => self.0.select(&field, &Values(bounds).bounds()?),
            None => Ok(self.0.scan()),
        }
    }
}

#[wasm_bindgen]
impl Task {
    /// Moves to the cursor's next batch, and gives how many rows and fields it has.
    #[wasm_bindgen(unchecked_return_type = "Promise<[number, number] | undefined>")]
    pub fn advance(&self, want: Option<f64>) -> Promise {
        self.run(async move |state| {
            let mut cursor = state.cursor.take().ok_or_else(misuse)?;
            state.found.take();
            let found = cursor.next(want.map(|rows| rows as u64), &state.reporter()).await?;
            let Some(found) = found else { return Ok(JsValue::UNDEFINED) };
            let shape = numbers(&[found.rows.len() as u64, found.schema.fields().len() as u64]);
            state.cursor.set(Some(cursor));
            state.found.replace(Some(found));
            Ok(shape)
        })
    }

    /// The batch's rows, back to back.
    #[wasm_bindgen(unchecked_return_type = "Uint8Array")]
    pub fn rows(&self) -> Outcome<JsValue> {
        Ok(self.0.with_found(|found| Ok(copy(found.rows.as_bytes())))?)
    }

    /// The `after` that leads to the rows past this one of the batch.
    pub fn token(&self, row: usize) -> Outcome<String> {
        let cursor = self.0.cursor.take().ok_or_else(misuse)?;
        let token = self.0.with_found(|found| cursor.token(found, row));
        self.0.cursor.set(Some(cursor));
        Ok(token?)
    }
}

fn found(value: Option<Value<'_>>) -> JsValue {
    value.map_or(JsValue::UNDEFINED, |value| to_js(&value))
}
