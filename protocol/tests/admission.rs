//! Quotas, and the limit on calls to an origin.

use std::collections::VecDeque;
use std::time::Duration;

use cellway_protocol::admission::*;

/// Keeps `demand` calls wanting an origin with so many `workers` for a minute. Returns the limit
/// then.
fn settle(limit: &mut Limit, start_s: u64, demand: usize, workers: usize, call_ms: u64) -> usize {
    let mut now = Duration::from_secs(start_s);
    let mut open = VecDeque::new();
    let mut free_at = VecDeque::from(vec![now; workers]);
    while now < Duration::from_secs(start_s + 60) {
        while open.len() < limit.get().min(demand) {
            let ends = free_at.pop_front().unwrap_or(now).max(now) + Duration::from_millis(call_ms);
            free_at.push_back(ends);
            open.push_back((
                ends,
                Sample { began: now, in_progress: open.len() + 1, overloaded: false },
            ));
        }
        let Some((ends, sample)) = open.pop_front() else { break };
        now = ends;
        limit.record(now, sample);
    }
    limit.get()
}

#[test]
fn the_limit_settles_a_little_above_what_the_origin_can_work_on() {
    for workers in [4, 16, 100, 600] {
        let limit = settle(&mut Limit::new(None), 0, 10_000, workers, 100);
        assert!((workers..=4 * workers).contains(&limit), "{limit} for {workers} workers");
    }
}

#[test]
fn an_origin_that_has_become_slow_without_being_crowded_keeps_its_limit() {
    let mut limit = Limit::new(None);
    settle(&mut limit, 0, 200, 5000, 10);
    assert!(settle(&mut limit, 100, 200, 5000, 2000) >= 200);
}

#[test]
fn the_limit_recovers_when_the_origin_does() {
    let mut limit = Limit::new(None);
    assert!(settle(&mut limit, 0, 500, 4, 100) <= 16);
    assert!(settle(&mut limit, 100, 500, 500, 100) >= 500);
}

#[test]
fn a_rate_allows_a_seconds_worth_at_once_and_says_when_to_return() {
    let mut quotas = Quotas::new(Quota { rate: Some(3.0), concurrency: None });
    let at = Duration::from_millis;
    assert_eq!((0..10).filter(|_| quotas.enter(at(0), 'a').is_ok()).count(), 3);
    assert!(quotas.enter(at(0), 'b').is_ok());
    let wait = quotas.enter(at(0), 'a').err().map(|refused| refused.retry_after);
    assert!(wait.is_some_and(|wait| quotas.enter(wait, 'a').is_ok()));
    assert_eq!((1000..11_000).filter(|&ms| quotas.enter(at(ms), 'c').is_ok()).count(), 33);
}

#[test]
fn callers_beyond_the_table_share_one_account() {
    let mut quotas = Quotas::new(Quota { rate: None, concurrency: Some(1) });
    assert_eq!(
        (0..70_000).filter(|&caller| quotas.enter(Duration::ZERO, caller).is_ok()).count(),
        65_537
    );
    quotas.leave(Some(5));
    assert!(quotas.enter(Duration::ZERO, 5).is_ok());
}
