//! Fetches only the parts of a read that are not held, and answers from the lot.

use cellway_http::SendError;
use cellway_mapping::{HeldReply, Query};
use cellway_protocol::evidence::Doubt;
use cellway_protocol::ledger::Purpose;
use cellway_replica::{Assembly, Lookup, Trust, Wanted};
use cellway_space::Region;
use futures_util::future::join_all;

use super::Verdict;
use super::held::{HeldAnswers, serve_held};
use super::read::Answered;
use super::timeline::Timeline;
use super::verdict::CACHE_STATUS;
use crate::fetcher::{Fetch, Fetcher};
use crate::outbound::Outbound;
use crate::proving::Trial;
use crate::service::{Hopeful, Proved, Read};
use crate::tree::Tree;

/// What came of the attempt.
pub(super) enum Completion {
    Answered(Box<Answered>),
    /// It would have been tried, but for a doubt.
    Doubted(Trial),
    Impossible,
}

/// Fetches `gaps`. If any part is not whole and plain, it gives up, so that the client hears the
/// origin's own words.
pub(super) async fn complete(
    tree: &Tree,
    fetcher: &Fetcher,
    held: &HeldAnswers,
    read: Read<'_>,
    gaps: Vec<Region>,
) -> Result<Completion, SendError> {
    let service = read.service;
    let Some(requests) = requests(read, &gaps) else { return Ok(Completion::Impossible) };
    let fetches = requests
        .iter()
        .map(|(outbound, query)| fetcher.fetch_for(Purpose::Part, service, outbound, query, None));

    let mut parts = Vec::new();
    for fetch in join_all(fetches).await {
        match fetch {
            Ok(part) => parts.push(part),
            // Asking for all of it would only wait as long again.
            Err(error @ (SendError::Busy { .. } | SendError::Timeout(_))) => return Err(error),
            Err(_) => return Ok(Completion::Impossible),
        }
    }
    if !parts.iter().all(is_usable) {
        return Ok(Completion::Impossible);
    }
    Ok(match assemble(tree, held, read, &parts, Verdict::Partial) {
        Some(answered) => Completion::Answered(Box::new(answered)),
        // The parts came to more than has been proved, so their calls were wasted.
        None => held.find_trial(read).map_or(Completion::Impossible, Completion::Doubted),
    })
}

fn requests(
    Read { service, outbound, query }: Read<'_>,
    gaps: &[Region],
) -> Option<Vec<(Outbound, Query)>> {
    // The routers above would not know a statement that leaves out a stretch for what it is.
    if query.has_buckets() && gaps.len() == 2 {
        let (request, query) = service.request_parts(&outbound.request, query, gaps).ok()?;
        return Some(vec![(outbound.with_request(request).for_origin(), query)]);
    }
    let proved = service.proved(query);
    let ask = |gap: &Region| {
        let generated = if query.has_buckets() {
            service.request_parts(&outbound.request, query, std::slice::from_ref(gap))
        } else {
            service.request_for(&outbound.request, &proved.query().padded(gap), 0)
        };
        generated.ok().map(|(request, query)| (outbound.with_request(request), query))
    };
    gaps.iter().map(ask).collect()
}

/// Answers from what is held together with `parts`, which have just been fetched.
pub(super) fn assemble(
    tree: &Tree,
    held: &HeldAnswers,
    read: Read<'_>,
    parts: &[Fetch<'_>],
    verdict: Verdict,
) -> Option<Answered> {
    let fresh = parts.iter().filter(|part| is_usable(part));
    let fresh = fresh.filter_map(|it| Some((it.fetched, it.divided.as_ref()?.records.clone())));
    let proved = read.service.proved(read.query);
    let now = tree.now();
    let wanted = Wanted::new(&read.service.name, proved.query(), now);
    let found = read.service.store().look_up_trusting(wanted, fresh.collect(), &proved);
    let Lookup::Hit(answer) = found else { return None };
    held.sample(read).ok()?;

    let size = answer.reply.body.len() as u64;
    let reply = HeldReply { reply: answer.reply, address_holes: answer.address_holes };
    let mut served = serve_held(read, reply, now, answer.expires, verdict);
    served.is_vouched = parts.iter().all(|part| part.is_vouched);
    // The routers above speak through a part that none of them held, if there is one.
    let speaker = parts.iter().min_by_key(|part| part.age.is_some());
    if let Some(status) = speaker.and_then(|part| part.response.headers().get(CACHE_STATUS)) {
        served.response.headers_mut().insert(CACHE_STATUS, status.clone());
    }
    Some(Answered { served, bytes: Some(answer.record_bytes), size, weight: 1, is_saveable: true })
}

fn is_usable(part: &Fetch<'_>) -> bool {
    part.divided.is_some() && part.fetched.expires > part.fetched.sent
}

/// The regions to fetch so as to answer from what is held.
pub(super) fn plan(tree: &Tree, read: Read<'_>) -> Result<Vec<Region>, Completion> {
    let proved = read.service.proved(read.query);
    let wanted = Wanted::new(&read.service.name, proved.query(), tree.now());
    let doubt = doubt_join(&proved);
    if doubt.is_none()
        && let Some(parts) = parts(read, wanted, &proved)
    {
        return Ok(parts);
    }
    let doubt = doubt.or(proved.doubt()).filter(|doubt| doubt.is_open());
    let doubt = doubt.ok_or(Completion::Impossible)?;
    let missing = missing_share(read, wanted, &Hopeful(&proved)).ok_or(Completion::Impossible)?;
    Err(Completion::Doubted(Trial::Part { doubt, missing }))
}

/// The parts in which to fetch all of a long range at once, if that is faster.
pub(super) fn split(tree: &Tree, read: Read<'_>, timeline: &Timeline<'_>) -> Option<Vec<Region>> {
    let Read { service, query, .. } = read;
    let can_join = query.can_merge()
        && doubt_join(&service.proved(query)).is_none()
        && service.store().forms(&service.name, query).are_reusable(query, tree.now());
    let plan = || service.accounts().ledger().plan_split(query.variant, &timeline.window);
    let stretches = can_join.then(plan)??;
    Some(timeline.regions(&stretches)).filter(|parts| parts.len() == stretches.len())
}

/// How many records the answer will have is not known yet, so it is taken to be as full as any.
fn doubt_join(proved: &Proved<'_>) -> Option<Doubt> {
    let records = proved.standing().evidence().most_records();
    proved.doubt_answer(Assembly { records, bytes: 0, is_join: true, is_page: false })
}

fn parts(read: Read<'_>, wanted: Wanted<'_>, trust: &dyn Trust) -> Option<Vec<Region>> {
    let (store, accounts) = (read.service.store(), read.service.accounts());
    let query = wanted.query;
    let Some(timeline) = Timeline::of(query) else {
        let gaps = store.missing_trusting(wanted, trust)?;
        return accounts.ledger().plan_parts(
            wanted.now,
            query.variant,
            query.outer(),
            query.ranges,
            gaps,
        );
    };
    let gaps = timeline.stretches(&store.gaps_trusting(wanted, trust)?);
    let window = &timeline.window;
    let mut stretches =
        accounts.ledger().plan_stretches(query.variant, window, gaps, query.has_buckets())?;
    timeline.overlap_held(&mut stretches);
    Some(timeline.regions(&stretches))
}

/// The share of the read that would be fetched, if fetching only that could pay.
fn missing_share(read: Read<'_>, wanted: Wanted<'_>, trust: &dyn Trust) -> Option<f64> {
    let store = read.service.store();
    let query = wanted.query;
    let Some(timeline) = Timeline::of(query) else {
        let gaps = store.missing_trusting(wanted, trust)?;
        return Some(gaps.iter().map(|gap| gap.volume_over(&query.region, query.ranges)).sum());
    };
    let gaps = timeline.stretches(&store.gaps_trusting(wanted, trust)?);
    Some(timeline.window.share_of(&gaps)).filter(|&share| share < 1.0)
}
