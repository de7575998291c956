//! Fetches only the parts of a read that are not held, and answers from the lot.

use cellway_http::SendError;
use cellway_mapping::HeldReply;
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

/// If any part is not whole and plain, it gives up, so that the client hears the origin's own
/// words.
pub(super) async fn complete(
    tree: &Tree,
    fetcher: &Fetcher,
    held: &HeldAnswers,
    read: Read<'_>,
) -> Result<Completion, SendError> {
    let Read { service, outbound, .. } = read;
    let gaps = match plan(tree, read) {
        Ok(gaps) => gaps,
        Err(given_up) => return Ok(given_up),
    };
    let ask = |gap| {
        let (request, query) = service.request_for(&outbound.request, gap, 0).ok()?;
        Some((outbound.with_request(request), query))
    };
    let Some(requests) = gaps.iter().map(ask).collect::<Option<Vec<_>>>() else {
        return Ok(Completion::Impossible);
    };
    let fetches = requests
        .iter()
        .map(|(outbound, query)| fetcher.fetch(Read { service, outbound, query }, None));

    let mut parts = Vec::new();
    let mut statuses = Vec::new();
    let mut are_all_vouched = true;
    for fetch in join_all(fetches).await {
        match fetch {
            Ok(Fetch { response, age, is_vouched, divided: Some(divided), fetched, .. })
                if fetched.expires > fetched.sent =>
            {
                are_all_vouched &= is_vouched;
                let status = response.headers().get(CACHE_STATUS).cloned();
                statuses.extend(status.map(|status| (age.is_some(), status)));
                parts.push((fetched, divided.records));
            }
            // Asking for all of it would only wait as long again.
            Err(error @ (SendError::Busy { .. } | SendError::Timeout(_))) => return Err(error),
            _ => return Ok(Completion::Impossible),
        }
    }

    let proved = service.proved(read.query);
    let now = tree.now();
    let wanted = Wanted::new(&service.name, proved.query(), now);
    let answer = match read.service.store().look_up_trusting(wanted, parts, &proved) {
        Lookup::Hit(answer) if held.sample(read).is_ok() => answer,
        // The parts came to more than has been proved, so their calls were wasted.
        _ => return Ok(held.find_trial(read).map_or(Completion::Impossible, Completion::Doubted)),
    };
    let reply = HeldReply { reply: answer.reply, address_holes: answer.address_holes };
    let mut served = serve_held(read, reply, now, answer.expires, Verdict::Partial);
    served.is_vouched = are_all_vouched;
    // The routers above speak through a part that none of them held, if there is one.
    if let Some((_, status)) = statuses.into_iter().min_by_key(|(was_held, _)| *was_held) {
        served.response.headers_mut().insert(CACHE_STATUS, status);
    }
    let answered = Answered { served, bytes: Some(answer.record_bytes), weight: 1 };
    Ok(Completion::Answered(Box::new(answered)))
}

/// The regions to fetch so as to answer from what is held.
fn plan(tree: &Tree, read: Read<'_>) -> Result<Vec<Region>, Completion> {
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
        return Ok(gaps.iter().map(|gap| query.padded(gap)).collect());
    }
    let doubt = doubt.or(proved.doubt()).filter(|doubt| doubt.is_open());
    let doubt = doubt.ok_or(Completion::Impossible)?;
    let gaps = store.missing_trusting(wanted, &Hopeful(&proved)).ok_or(Completion::Impossible)?;
    let missing = gaps.iter().map(|gap| gap.volume_over(&query.region, query.ranges)).sum();
    Err(Completion::Doubted(Trial::Part { doubt, missing }))
}
