//! The allowance of work and memory that every evaluation draws on.

use crate::error::{Error, Result};

/// Reading this much text takes about as long as visiting a node.
const BYTES_PER_STEP: usize = 16;

/// What evaluations may still spend. Both allowances only shrink: memory is
/// counted when allocated and not given back, so it bounds copying time too.
#[derive(Clone, Debug)]
pub struct Budget {
    steps: u64,
    bytes: usize,
}

impl Default for Budget {
    /// A million steps and 16 MiB.
    fn default() -> Budget {
        Budget::new(1_000_000, 16 << 20)
    }
}

impl Budget {
    /// A step is a node visited, an operator or instruction run, or 16 bytes of text read.
    pub fn new(steps: u64, bytes: usize) -> Budget {
        Budget { steps, bytes }
    }

    pub fn steps_left(&self) -> u64 {
        self.steps
    }

    /// This is 0 once an evaluation has failed for want of memory.
    pub fn bytes_left(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(crate) fn step(&mut self, count: usize) -> Result<()> {
        self.steps = self.steps.checked_sub(count as u64).ok_or_else(out_of_steps)?;
        Ok(())
    }

    /// Charges for reading `bytes` of text.
    #[inline]
    pub(crate) fn read(&mut self, bytes: usize) -> Result<()> {
        self.step(bytes / BYTES_PER_STEP)
    }

    /// Charges for sorting `count` items.
    pub(crate) fn sort(&mut self, count: usize) -> Result<()> {
        self.step(count.saturating_mul(count.max(1).ilog2() as usize) / 2)
    }

    #[inline]
    pub(crate) fn allocate(&mut self, bytes: usize) -> Result<()> {
        let fits = bytes <= self.bytes;
        self.bytes = self.bytes.saturating_sub(bytes);
        if fits { Ok(()) } else { Err(out_of_memory()) }
    }

    /// Appends `more` to `text`, if there is memory for it.
    pub(crate) fn append(&mut self, text: &mut String, more: &str) -> Result<()> {
        self.allocate(more.len())?;
        text.push_str(more);
        Ok(())
    }
}

#[cold]
fn out_of_steps() -> Error {
    Error::new(
        "evaluation used up its budget of steps; look for runaway recursion or nested \
         searches of the whole document, or use a smaller document",
    )
}

#[cold]
fn out_of_memory() -> Error {
    Error::new(
        "evaluation used up its budget of memory; build smaller strings, node-sets and \
         output, or use a smaller document",
    )
}
