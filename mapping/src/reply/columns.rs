//! A value for each record of a reply, packed as tightly as its type allows.

use std::sync::Arc;

use cellway_space::Value;

/// Positions along one dimension, which are all of one kind.
#[derive(Clone, Debug, Default)]
pub(super) struct Column {
    numbers: Vec<f64>,
    times: Vec<i64>,
    texts: Vec<Arc<str>>,
}

/// Ranks by one sort key.
#[derive(Clone, Debug, Default)]
pub(super) enum Ranks {
    #[default]
    None,
    /// Whole numbers, all with the same prefix or with none.
    Counted(Option<u64>, Vec<i64>),
    /// The same, once they are all known to fit in half the room.
    Small(Option<u64>, Vec<u32>),
    Values(Column),
    Mixed(Vec<Sortable>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Sortable {
    /// A digest of its prefix, if it has one, and its number.
    Counted(Option<u64>, i64),
    Value(Value),
}

/// Moves a list to memory of just its size. Asked to shrink a block, an allocator may keep it all.
pub(super) fn fit<T>(list: &mut Vec<T>) {
    let mut exact = Vec::with_capacity(list.len());
    exact.append(list);
    *list = exact;
}

impl Column {
    pub(super) fn push(&mut self, value: Value) {
        match value {
            Value::Number(number) => self.numbers.push(number),
            Value::Time(time) => self.times.push(time),
            Value::Text(text) => self.texts.push(text),
        }
    }

    #[inline]
    pub(super) fn get(&self, record: usize) -> Value {
        match (self.numbers.get(record), self.times.get(record)) {
            (Some(&number), _) => Value::Number(number),
            (_, Some(&time)) => Value::Time(time),
            _ => Value::Text(self.texts[record].clone()),
        }
    }

    pub(super) fn shrink(&mut self) {
        fit(&mut self.numbers);
        fit(&mut self.times);
        fit(&mut self.texts);
    }

    pub(super) fn memory(&self) -> usize {
        8 * (self.numbers.len() + self.times.len())
            + self.texts.iter().map(|text| 32 + text.len()).sum::<usize>()
    }
}

impl Ranks {
    /// Adds the rank of record number `count`. The values of one key are all of one kind.
    pub(super) fn push(&mut self, count: usize, rank: Sortable) {
        match (&mut *self, rank) {
            (Self::None, Sortable::Counted(prefix, number)) => {
                *self = Self::Counted(prefix, vec![number])
            }
            (Self::None, rank @ Sortable::Value(_)) => {
                *self = Self::Values(Column::default());
                self.push(count, rank);
            }
            (Self::Counted(all, numbers), Sortable::Counted(prefix, number)) if *all == prefix => {
                numbers.push(number)
            }
            (Self::Values(column), Sortable::Value(value)) => column.push(value),
            (Self::Mixed(ranks), rank) => ranks.push(rank),
            (_, rank) => {
                *self =
                    Self::Mixed((0..count).map(|record| self.get(record)).chain([rank]).collect())
            }
        }
    }

    #[inline]
    pub(super) fn get(&self, record: usize) -> Sortable {
        match self {
            Self::None => Sortable::Counted(None, 0),
            Self::Counted(prefix, numbers) => Sortable::Counted(*prefix, numbers[record]),
            Self::Small(prefix, numbers) => Sortable::Counted(*prefix, numbers[record].into()),
            Self::Values(column) => Sortable::Value(column.get(record)),
            Self::Mixed(ranks) => ranks[record].clone(),
        }
    }

    pub(super) fn shrink(&mut self) {
        match self {
            Self::None => {}
            Self::Counted(prefix, numbers) => {
                match numbers.iter().map(|&it| it.try_into()).collect() {
                    Ok(small) => {
                        *self = Self::Small(*prefix, small);
                        self.shrink();
                    }
                    Err(_) => fit(numbers),
                }
            }
            Self::Small(_, numbers) => fit(numbers),
            Self::Values(column) => column.shrink(),
            Self::Mixed(ranks) => fit(ranks),
        }
    }

    pub(super) fn memory(&self) -> usize {
        let size = |rank: &Sortable| {
            if let Sortable::Value(Value::Text(text)) = rank { 48 + text.len() } else { 32 }
        };
        match self {
            Self::None => 0,
            Self::Counted(_, numbers) => 8 * numbers.len(),
            Self::Small(_, numbers) => 4 * numbers.len(),
            Self::Values(column) => column.memory(),
            Self::Mixed(ranks) => ranks.iter().map(size).sum(),
        }
    }
}

impl Sortable {
    /// How an id sorts: by its number if it is one or ends in a dot and one, and otherwise as text.
    pub(super) fn of_id(id: &str) -> Self {
        let whole = id.trim().parse().ok().map(|number| Self::Counted(None, number));
        let numbered = || {
            let (prefix, number) = id.rsplit_once('.')?;
            Some(Self::Counted(Some(super::digest(prefix)), number.parse().ok()?))
        };
        whole.or_else(numbered).unwrap_or_else(|| Self::Value(Value::Text(id.into())))
    }

    /// Stands for the id that this is the rank of.
    pub(super) fn as_id(&self) -> u64 {
        if let Self::Counted(None, number) = self { *number as u64 } else { super::digest(self) }
    }
}
