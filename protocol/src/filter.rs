//! A set of keys that is exact while it is small, and a Bloom filter after that.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

const MAX_EXACT: usize = 64;
/// 2 KiB. With 1,000 keys, one look in 450 errs.
const WORDS: usize = 256;
const PROBES: usize = 4;

/// It never denies a key that was added.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Filter {
    Exact(BTreeSet<u64>),
    Bloom(Vec<u64>),
}

impl Default for Filter {
    fn default() -> Self {
        Self::Exact(BTreeSet::new())
    }
}

impl Filter {
    /// `key` must be a well-mixed hash, such as [`hash`] gives.
    pub fn add(&mut self, key: u64) {
        match self {
            Self::Exact(keys) if keys.len() < MAX_EXACT || keys.contains(&key) => {
                _ = keys.insert(key)
            }
            _ => {
                let words = self.widen();
                bits(key).for_each(|(word, bit)| words[word] |= bit);
            }
        }
    }

    pub fn merge(&mut self, other: &Self) {
        match other {
            Self::Exact(keys) => keys.iter().for_each(|&key| self.add(key)),
            Self::Bloom(others) => {
                self.widen().iter_mut().zip(others).for_each(|(own, other)| *own |= other)
            }
        }
    }

    pub fn may_have(&self, key: u64) -> bool {
        match self {
            Self::Exact(keys) => keys.contains(&key),
            Self::Bloom(words) => {
                bits(key).all(|(word, bit)| words.get(word).is_none_or(|word| word & bit != 0))
            }
        }
    }

    pub fn is_exact(&self) -> bool {
        matches!(self, Self::Exact(_))
    }

    fn widen(&mut self) -> &mut Vec<u64> {
        if let Self::Exact(keys) = self {
            let mut words = vec![0; WORDS];
            keys.iter().flat_map(|&key| bits(key)).for_each(|(word, bit)| words[word] |= bit);
            *self = Self::Bloom(words);
        }
        let Self::Bloom(words) = self else { unreachable!("it was just widened") };
        words.resize(WORDS, u64::MAX);
        words
    }
}

impl FromIterator<u64> for Filter {
    fn from_iter<I: IntoIterator<Item = u64>>(keys: I) -> Self {
        let mut filter = Self::default();
        keys.into_iter().for_each(|key| filter.add(key));
        filter
    }
}

fn bits(key: u64) -> impl Iterator<Item = (usize, u64)> {
    (0..PROBES)
        .map(move |probe| key >> (16 * probe))
        .map(|part| ((part >> 6) as usize % WORDS, 1 << (part % 64)))
}

/// The same on every router and in every version, which the standard library does not promise.
pub fn hash(text: &str) -> u64 {
    mix(text.bytes().fold(0xcbf2_9ce4_8422_2325, |sum, byte| {
        (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    }))
}

/// Makes each bit depend on all the others.
pub fn mix(number: u64) -> u64 {
    let mixed = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}
