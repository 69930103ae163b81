//! The bounds of a query, and the keys that they mean.

use super::index::scalar_key;
use super::{Index, Type, Value, invalid, scalar};
use crate::{Error, Result};

/// The key above every null and below every value.
const FIRST_VALUE: [u8; 1] = [1];

/// The range of a query. With no bound, it is every non-null value.
///
/// A bound may be finer or larger than its field's type holds, and compares by its mathematical
/// value. A reversed range is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bounds<'a> {
    /// Values above this.
    pub gt: Option<Value<'a>>,
    /// Values from this up.
    pub gte: Option<Value<'a>>,
    /// Values below this.
    pub lt: Option<Value<'a>>,
    /// Values up to this.
    pub lte: Option<Value<'a>>,
    /// Only this value, which may be null. It goes with no other bound.
    pub eq: Option<Value<'a>>,
    /// Text that starts with this.
    pub prefix: Option<Value<'a>>,
}

macro_rules! setters {
    ($($name:ident)*) => {$(
        #[doc = concat!("Sets `", stringify!($name), "`.")]
        #[must_use]
        pub fn $name(self, value: impl Into<Value<'a>>) -> Self {
            Self { $name: Some(value.into()), ..self }
        }
    )*};
}

impl<'a> Bounds<'a> {
    /// Every non-null value.
    pub fn new() -> Self {
        Self::default()
    }

    setters!(gt gte lt lte eq prefix);

    /// The same bounds, borrowing nothing.
    pub fn into_owned(self) -> Bounds<'static> {
        let [gt, gte, lt, lte, eq, prefix] =
            [self.gt, self.gte, self.lt, self.lte, self.eq, self.prefix]
                .map(|bound| bound.map(Value::into_owned));
        Bounds { gt, gte, lt, lte, eq, prefix }
    }

    fn contradiction(&self) -> Option<&'static str> {
        let others = [&self.gt, &self.gte, &self.lt, &self.lte, &self.prefix];
        if self.gt.is_some() && self.gte.is_some() {
            Some("is bounded by both gt and gte; give one of them")
        } else if self.lt.is_some() && self.lte.is_some() {
            Some("is bounded by both lt and lte; give one of them")
        } else if self.eq.is_some() && others.iter().any(|bound| bound.is_some()) {
            Some("is bounded by eq, which goes with no other bound")
        } else {
            None
        }
    }
}

/// The sort keys from `lo` up to but not including `hi`, where `None` is no end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRange {
    pub lo: Vec<u8>,
    pub hi: Option<Vec<u8>>,
}

impl KeyRange {
    const EMPTY: Self = Self { lo: Vec::new(), hi: Some(Vec::new()) };

    pub fn is_empty(&self) -> bool {
        self.hi.as_ref().is_some_and(|hi| *hi <= self.lo)
    }

    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.lo <= *key && self.hi.as_deref().is_none_or(|hi| key < hi)
    }

    fn start_at(&mut self, key: Option<Vec<u8>>) {
        match key {
            Some(key) if key > self.lo => self.lo = key,
            Some(_) => {}
            None => *self = Self::EMPTY,
        }
    }

    fn end_at(&mut self, key: Option<Vec<u8>>) {
        self.hi = self.hi.take().into_iter().chain(key).min();
    }
}

impl Index {
    /// The keys of exactly the values within the bounds.
    pub fn range(&self, bounds: &Bounds<'_>) -> Result<KeyRange> {
        if let Some(why) = bounds.contradiction() {
            return Err(self.invalid(why));
        }
        if let Some(Value::Null) = bounds.eq {
            let nulls = KeyRange { lo: Vec::new(), hi: Some(FIRST_VALUE.into()) };
            return Ok(if self.nullable { nulls } else { KeyRange::EMPTY });
        }
        let mut range = KeyRange { lo: FIRST_VALUE.into(), hi: None };
        for (bound, or_equal) in [(&bounds.gt, false), (&bounds.gte, true), (&bounds.eq, true)] {
            if let Some(bound) = bound {
                range.start_at(self.first_key(bound, or_equal)?);
            }
        }
        for (bound, or_equal) in [(&bounds.lt, true), (&bounds.lte, false), (&bounds.eq, false)] {
            if let Some(bound) = bound {
                range.end_at(self.first_key(bound, or_equal)?);
            }
        }
        if let Some(prefix) = &bounds.prefix {
            if self.kind != Type::Text {
                return Err(self.invalid("is not text, so it cannot be bounded by a prefix"));
            }
            let first = self.first_key(prefix, true)?;
            range.start_at(first.clone());
            range.end_at(first.filter(|key| *key != FIRST_VALUE).map(|mut key| {
                // UTF-8 has no byte 0xFF, so this cannot carry.
                *key.last_mut().expect("a key is not empty") += 1;
                key
            }));
        }
        Ok(if range.is_empty() { KeyRange::EMPTY } else { range })
    }

    /// The key at which a histogram's bin starts, or `None` if the edge is above every value.
    pub fn edge(&self, edge: &Value<'_>) -> Result<Option<Vec<u8>>> {
        self.first_key(edge, true)
    }

    /// The keys of a histogram's edges. Edges must ascend strictly, though their keys may repeat.
    pub fn edges(&self, edges: &[Value<'_>]) -> Result<Vec<Option<Vec<u8>>>> {
        if edges.len() < 2 {
            return Err(self.invalid("needs at least two edges for a histogram"));
        }
        let keys = edges.iter().map(|edge| self.edge(edge)).collect::<Result<Vec<_>>>()?;
        for at in 1..edges.len() {
            let ascends = match self.kind {
                Type::Text => keys[at - 1] < keys[at],
                kind => scalar::ascends(kind, &edges[at - 1], &edges[at]) == Some(true),
            };
            if !ascends {
                let why =
                    format!("needs ascending edges, and edge {at} is not above the one before");
                return Err(self.invalid(&why));
            }
        }
        Ok(keys)
    }

    /// The key from which values are above the bound, or with `or_equal` not below it.
    fn first_key(&self, bound: &Value<'_>, or_equal: bool) -> Result<Option<Vec<u8>>> {
        let place = match (self.kind, bound) {
            (_, Value::Null) => {
                return Err(self.invalid("cannot be compared with null; find nulls with eq"));
            }
            (Type::Text, Value::Text(text)) => {
                let successor = &[0][..usize::from(!or_equal)];
                return Ok(Some([&FIRST_VALUE, text.as_bytes(), successor].concat()));
            }
            (kind, _) => scalar::place(kind, bound),
        };
        let unfit = || self.invalid(&format!("{}, as a bound too", self.kind.needs()));
        let ordinal = place.ok_or_else(unfit)?.next(or_equal);
        let span = scalar::span(self.kind);
        Ok(if ordinal <= (*span.start()).into() {
            Some(FIRST_VALUE.into())
        } else {
            (ordinal <= (*span.end()).into()).then(|| scalar_key(ordinal as i64).into())
        })
    }

    fn invalid(&self, why: &str) -> Error {
        invalid(&self.name, why)
    }
}
