//! Decides whether an origin tests lines and areas by their shape or by their envelope.
//!
//! The two differ only for a record whose envelope meets a box while its shape does not. Each such
//! record that a reply had, or lacked, is a witness for one of them.

use std::collections::BTreeSet;

use cellway_space::ShapeTest;
use serde::{Deserialize, Serialize};

/// One witness is not enough, since a record may have been moved or deleted between two replies.
const ENOUGH: usize = 3;

/// The identities of a few witnesses for each test.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Witnesses {
    shape: BTreeSet<u64>,
    envelope: BTreeSet<u64>,
}

impl Witnesses {
    pub(super) fn add(&mut self, test: ShapeTest, identity: u64) {
        let witnesses = match test {
            ShapeTest::Shape => &mut self.shape,
            ShapeTest::Envelope => &mut self.envelope,
        };
        if witnesses.len() < ENOUGH {
            witnesses.insert(identity);
        }
    }

    /// Keeping the least identities gives the same result in any order.
    pub(super) fn merge(&mut self, other: &Self) {
        self.shape = self.shape.union(&other.shape).copied().take(ENOUGH).collect();
        self.envelope = self.envelope.union(&other.envelope).copied().take(ENOUGH).collect();
    }

    /// The test that has enough witnesses, if the other has none.
    pub(super) fn verdict(&self) -> Option<ShapeTest> {
        match (self.shape.len(), self.envelope.len()) {
            (ENOUGH.., 0) => Some(ShapeTest::Shape),
            (0, ENOUGH..) => Some(ShapeTest::Envelope),
            _ => None,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shape.is_empty() && self.envelope.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use cellway_space::ShapeTest::{Envelope, Shape};

    use crate::evidence::Evidence;

    #[test]
    fn three_records_settle_the_test_and_one_against_them_unsettles_it_for_good() {
        let mut evidence = Evidence::default();
        evidence.witness(Shape, 1);
        evidence.witness(Shape, 2);
        evidence.witness(Shape, 2);
        assert_eq!(evidence.shape_test(), None);

        let mut elsewhere = Evidence::default();
        elsewhere.witness(Shape, 3);
        evidence.merge(&elsewhere);
        evidence.prove_joins();
        assert_eq!(evidence.shape_test(), Some(Shape));

        evidence.witness(Envelope, 4);
        assert!(!evidence.has_joins(), "what rested on the test is withdrawn");
        (5..20).for_each(|identity| evidence.witness(Envelope, identity));
        assert_eq!(evidence.shape_test(), None);
    }
}
