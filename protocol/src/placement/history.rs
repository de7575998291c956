//! Remembers recent verdicts, so that two routers on one path do not both replicate a cell.

use std::collections::BTreeMap;

use super::Key;

/// A cell left to the routers above is taken back only after this many rounds in a row say so.
/// One of them may hold a replica by then, and a little noise should not make it redundant.
const ROUNDS_TO_TAKE_BACK: u32 = 12;
/// The same, if the link misses the slack only narrowly.
const ROUNDS_TO_TAKE_BACK_NARROWLY: u32 = 60;
const DECLINED_ROUNDS: u64 = 60;
const REMEMBERED_ROUNDS: u64 = 720;
const MAX_CELLS: usize = 16_384;

#[derive(Debug, Default)]
pub(super) struct History {
    round: u64,
    cells: BTreeMap<Key, Streak>,
}

/// The same verdict in consecutive rounds.
#[derive(Debug, Default)]
struct Streak {
    here: bool,
    rounds: u32,
    last_round: u64,
    /// It was passed up for long enough that a router above may have acted.
    delegated: bool,
    /// Until this round, the parent is taken to be unable to hold it.
    declined_until: u64,
}

impl History {
    pub(super) fn begin_round(&mut self) {
        self.round += 1;
        let memory = if self.cells.len() < MAX_CELLS { REMEMBERED_ROUNDS } else { 1 };
        self.cells.retain(|_, streak| streak.last_round + memory >= self.round);
    }

    pub(super) fn parent_declined(&mut self, key: &Key) {
        if let Some(streak) = self.cells.get_mut(key) {
            streak.declined_until = self.round + DECLINED_ROUNDS;
            streak.delegated = false;
        }
    }

    pub(super) fn is_declined(&self, key: &Key) -> bool {
        self.cells.get(key).is_some_and(|streak| streak.declined_until > self.round)
    }

    pub(super) fn passed_up(&mut self, key: &Key) {
        let streak = self.extend(key, false);
        streak.delegated |= streak.rounds >= 2;
    }

    /// Notes that this round would replicate the cell here, and says whether to act on that.
    ///
    /// A child's need must come twice, since one whose cell has only just grown hot may yet find
    /// that it has to replicate the cell itself.
    pub(super) fn chose(&mut self, key: &Key, for_own_clients: bool, narrowly: bool) -> bool {
        let streak = self.extend(key, true);
        streak.delegated &= streak.rounds
            < if narrowly { ROUNDS_TO_TAKE_BACK_NARROWLY } else { ROUNDS_TO_TAKE_BACK };
        !streak.delegated && (for_own_clients || streak.rounds >= 2)
    }

    fn extend(&mut self, key: &Key, here: bool) -> &mut Streak {
        let streak = self.cells.entry(key.clone()).or_default();
        let continues = streak.here == here && streak.last_round + 1 == self.round;
        streak.rounds = if continues { streak.rounds.saturating_add(1) } else { 1 };
        streak.here = here;
        streak.last_round = self.round;
        streak
    }
}
