//! A value for each record of a reply, packed as tightly as the values allow.

use std::sync::Arc;

use cellway_space::Value;

use super::Unkept;
use super::digest::{ShortDigest, text_digest};
use super::memory::{Claim, list_bytes};

/// Values that are all of one kind, such as the positions along one dimension.
#[derive(Clone, Debug, Default)]
pub(super) struct Column {
    numbers: Vec<f64>,
    times: Vec<i64>,
    texts: Vec<Arc<str>>,
    /// The value of every record, for as long as they all have the same. The lists are empty then.
    constant: Option<Value>,
}

/// Ranks by one sort key.
#[derive(Clone, Debug, Default)]
pub(super) enum Ranks {
    #[default]
    None,
    /// Whole numbers, all with the same prefix or with none.
    Counted(Option<u64>, Vec<i64>),
    /// The same, for as long as they all fit in 32 bits.
    Small(Option<u64>, Vec<u32>),
    /// The records' positions on this axis, which need not be stored twice.
    Position(usize),
    Values(Box<Column>),
    Mixed(Vec<Sortable>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sortable {
    /// A digest of its prefix, if it has one, and its number.
    Counted(Option<u64>, i64),
    Value(Value),
}

/// Unlike `==`, this tells -0 from 0, which are written differently.
pub(super) fn are_identical(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => a.to_bits() == b.to_bits(),
        _ => a == b,
    }
}

/// The memory of a shared text, with its reference counts and the allocator's rounding.
fn text_bytes(text: &str) -> usize {
    (16 + text.len()).next_multiple_of(16)
}

impl Column {
    /// Adds the value of the record that has `count` others before it.
    pub(super) fn push(&mut self, count: usize, value: Value, claim: &Claim) -> Result<(), Unkept> {
        if self.constant.as_ref().is_some_and(|constant| are_identical(constant, &value)) {
            return Ok(());
        }
        if let Value::Text(text) = &value {
            claim.add(text_bytes(text))?;
        }
        if count == 0 {
            self.constant = Some(value);
            return Ok(());
        }
        if let Some(constant) = self.constant.take() {
            (0..count).try_for_each(|_| self.append(constant.clone(), claim))?;
        }
        self.append(value, claim)
    }

    fn append(&mut self, value: Value, claim: &Claim) -> Result<(), Unkept> {
        match value {
            Value::Number(number) => claim.push(&mut self.numbers, number),
            Value::Time(time) => claim.push(&mut self.times, time),
            Value::Text(text) => claim.push(&mut self.texts, text),
        }
    }

    #[inline]
    pub(super) fn get(&self, record: usize) -> Value {
        match (self.numbers.get(record), self.times.get(record)) {
            (Some(&number), _) => Value::Number(number),
            (_, Some(&time)) => Value::Time(time),
            _ => self.constant.clone().unwrap_or_else(|| Value::Text(self.texts[record].clone())),
        }
    }

    pub(super) fn shrink(&mut self, claim: &Claim) -> Result<(), Unkept> {
        claim.fit(&mut self.numbers)?;
        claim.fit(&mut self.times)?;
        claim.fit(&mut self.texts)
    }

    pub(super) fn memory(&self) -> usize {
        let constant = if let Some(Value::Text(text)) = &self.constant { Some(text) } else { None };
        let texts: usize = self.texts.iter().chain(constant).map(|text| text_bytes(text)).sum();
        list_bytes(&self.numbers) + list_bytes(&self.times) + list_bytes(&self.texts) + texts
    }
}

impl Ranks {
    /// Adds the rank of the record that has `count` others before it. `positions` must have that
    /// record already.
    pub(super) fn push(
        &mut self,
        count: usize,
        rank: Sortable,
        positions: &[Column],
        claim: &Claim,
    ) -> Result<(), Unkept> {
        match (&mut *self, rank) {
            (Self::Small(all, numbers), Sortable::Counted(prefix, number))
                if *all == prefix && u32::try_from(number).is_ok() =>
            {
                claim.push(numbers, number as u32)
            }
            (Self::Counted(all, numbers), Sortable::Counted(prefix, number)) if *all == prefix => {
                claim.push(numbers, number)
            }
            (Self::Position(axis), Sortable::Value(value))
                if are_identical(&positions[*axis].get(count), &value) =>
            {
                Ok(())
            }
            (Self::Values(column), Sortable::Value(value)) => column.push(count, value, claim),
            (Self::Mixed(ranks), rank) => {
                claim.add(rank.text_bytes())?;
                claim.push(ranks, rank)
            }
            (_, rank) => {
                let wider = self.widened_for(&rank, positions);
                let narrower = std::mem::replace(self, wider);
                for record in 0..count {
                    self.push(record, narrower.get(record, positions), positions, claim)?;
                }
                self.push(count, rank, positions, claim)
            }
        }
    }

    /// The next wider representation, still empty, for when this one cannot hold `rank`.
    fn widened_for(&self, rank: &Sortable, positions: &[Column]) -> Self {
        match (self, rank) {
            (Self::None, Sortable::Counted(prefix, _)) => Self::Small(*prefix, Vec::new()),
            (Self::Small(all, _), Sortable::Counted(prefix, _)) if all == prefix => {
                Self::Counted(*prefix, Vec::new())
            }
            (Self::None, Sortable::Value(value)) => {
                let axis = positions.iter().position(|axis| are_identical(&axis.get(0), value));
                axis.map_or_else(|| Self::Values(Box::default()), Self::Position)
            }
            (Self::Position(_), Sortable::Value(_)) => Self::Values(Box::default()),
            _ => Self::Mixed(Vec::new()),
        }
    }

    #[inline]
    pub(super) fn get(&self, record: usize, positions: &[Column]) -> Sortable {
        match self {
            Self::None => Sortable::Counted(None, 0),
            Self::Counted(prefix, numbers) => Sortable::Counted(*prefix, numbers[record]),
            Self::Small(prefix, numbers) => Sortable::Counted(*prefix, numbers[record].into()),
            Self::Position(axis) => Sortable::Value(positions[*axis].get(record)),
            Self::Values(column) => Sortable::Value(column.get(record)),
            Self::Mixed(ranks) => ranks[record].clone(),
        }
    }

    pub(super) fn shrink(&mut self, claim: &Claim) -> Result<(), Unkept> {
        match self {
            Self::None | Self::Position(_) => Ok(()),
            Self::Counted(_, numbers) => claim.fit(numbers),
            Self::Small(_, numbers) => claim.fit(numbers),
            Self::Values(column) => column.shrink(claim),
            Self::Mixed(ranks) => claim.fit(ranks),
        }
    }

    pub(super) fn memory(&self) -> usize {
        match self {
            Self::None | Self::Position(_) => 0,
            Self::Counted(_, numbers) => list_bytes(numbers),
            Self::Small(_, numbers) => list_bytes(numbers),
            Self::Values(column) => size_of::<Column>() + column.memory(),
            Self::Mixed(ranks) => {
                list_bytes(ranks) + ranks.iter().map(Sortable::text_bytes).sum::<usize>()
            }
        }
    }
}

impl Sortable {
    /// How an id sorts: by its number if it is one or ends in a dot and one, and otherwise as text.
    pub(super) fn of_id(id: &str) -> Self {
        let whole = id.trim().parse().ok().map(|number| Self::Counted(None, number));
        let numbered = || {
            let (prefix, number) = id.rsplit_once('.')?;
            Some(Self::Counted(Some(text_digest(prefix)), number.parse().ok()?))
        };
        whole.or_else(numbered).unwrap_or_else(|| Self::Value(Value::Text(id.into())))
    }

    /// Stands for the id that this is the rank of.
    pub(super) fn as_id(&self) -> u64 {
        let digest = ShortDigest::default();
        match self {
            Self::Counted(None, number) => number.cast_unsigned(),
            Self::Counted(prefix, number) => {
                let digest = digest.number(0).optional(*prefix, ShortDigest::number);
                digest.number(number.cast_unsigned()).finish()
            }
            Self::Value(value) => digest.number(1).value(value).finish(),
        }
    }

    fn text_bytes(&self) -> usize {
        if let Self::Value(Value::Text(text)) = self { text_bytes(text) } else { 0 }
    }
}
