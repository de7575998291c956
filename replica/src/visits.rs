//! Counts the entries that writers visit, so that tests can show that nothing scans the store.

#[cfg(test)]
thread_local!(static VISITS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

/// Counts one visit. Outside this crate's own tests it does nothing.
pub(crate) fn count() {
    #[cfg(test)]
    VISITS.set(VISITS.get() + 1);
}

#[cfg(test)]
mod tests;
