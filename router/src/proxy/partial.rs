//! Fetches only the parts of a read that are not held, and answers from the lot.

use cellway_http::SendError;
use cellway_mapping::HeldReply;
use cellway_protocol::ledger::Purpose;
use cellway_replica::{Assembly, Lookup, Wanted};
use cellway_space::Region;
use futures_util::future::join_all;

use super::Verdict;
use super::held::{HeldAnswers, serve_held};
use super::read::Answered;
use super::verdict::CACHE_STATUS;
use crate::fetcher::{Fetch, Fetcher};
use crate::proving::Trial;
use crate::service::{Hopeful, Read};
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
    let Read { service, outbound, .. } = read;
    let proved = service.proved(read.query).query().clone();
    let ask = |gap| {
        let (request, query) =
            service.request_for(&outbound.request, &proved.padded(gap), 0).ok()?;
        Some((outbound.with_request(request), query))
    };
    let Some(requests) = gaps.iter().map(ask).collect::<Option<Vec<_>>>() else {
        return Ok(Completion::Impossible);
    };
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
    let store = read.service.store();
    let proved = read.service.proved(read.query);
    let query = proved.query();
    let wanted = Wanted::new(&read.service.name, query, tree.now());
    // How many records the answer will have is not known yet, so it is taken to be as full as any.
    let records = proved.standing().evidence().most_records();
    let doubt = proved.doubt_answer(Assembly { records, bytes: 0, is_join: true, is_page: false });
    if doubt.is_none()
        && let Some(gaps) = store.missing_trusting(wanted, &proved)
    {
        let ledger = read.service.accounts().ledger();
        let parts = ledger.plan_parts(tree.now(), query.variant, query.outer(), query.ranges, gaps);
        return parts.ok_or(Completion::Impossible);
    }
    let doubt = doubt.or(proved.doubt()).filter(|doubt| doubt.is_open());
    let doubt = doubt.ok_or(Completion::Impossible)?;
    let gaps = store.missing_trusting(wanted, &Hopeful(&proved)).ok_or(Completion::Impossible)?;
    let missing = gaps.iter().map(|gap| gap.volume_over(&query.region, query.ranges)).sum();
    Err(Completion::Doubted(Trial::Part { doubt, missing }))
}
