//! The commands that talk to a running router's admin API.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use cellway_mapping::Request;
use cellway_router::status::{EvidenceStatus, SavingStatus, ServiceStatus, Status, VariantStatus};
use cellway_router::{
    BaseUrl, ErrorBody, Invalidation, Outcome, Reloaded, TlsFiles, Token, UpdateKind, UpdateRequest,
};
use http::header::AUTHORIZATION;
use http::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::client::{self, Client, Proxies, Redirects};
use crate::config::token_from_env;
use crate::table::{self, millis};
use crate::{args, explain, say};

/// A watch says something each second.
const WATCH_TIMEOUT: Duration = Duration::from_secs(4);

/// A router's admin API.
pub(crate) struct Api {
    pub(crate) url: BaseUrl,
    pub(crate) token: Token,
    pub(crate) ca: Option<PathBuf>,
}

impl Api {
    pub(crate) fn of(admin: &args::Admin) -> anyhow::Result<Self> {
        let folder = admin.data.folder();
        let token =
            token_from_env("CELLWAY_TOKEN")?.or_else(|| cellway_router::saved_token(&folder));
        let token = token.with_context(|| {
            format!(
                "there is no token in {}; start a router first, or set CELLWAY_TOKEN, \
                 or give the router's folder with --data",
                folder.display()
            )
        })?;
        if admin.url.is_exposed() {
            eprintln!(
                "warning: the token goes to {} in clear; use https, or a trusted network",
                admin.url
            );
        }
        Ok(Self { url: admin.url.clone(), token, ca: admin.admin_ca.clone() })
    }

    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<&impl Serialize>,
    ) -> anyhow::Result<T> {
        let body = body.map(serde_json::to_vec).transpose()?.unwrap_or_default();
        let response = self.send(method, path, body).await?;
        let reply = client::read_whole(response).await.map_err(|cause| self.unreachable(&cause))?;
        self.read(reply.status, &reply.body)
    }

    /// Gives each line of a long reply to `on_line`.
    pub(crate) async fn follow(
        &self,
        path: &str,
        mut on_line: impl FnMut(&str) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut response = self.send(Method::GET, path, Vec::new()).await?;
        let status = response.status();
        let mut unread = Vec::new();
        let broken = || {
            format!(
                "{} has gone or fallen silent, so what it said may no longer hold; run this again",
                self.url
            )
        };
        loop {
            let next = tokio::time::timeout(WATCH_TIMEOUT, response.chunk()).await;
            let Some(piece) = next.ok().and_then(Result::ok).with_context(broken)? else { break };
            unread.extend(piece);
            while let Some(end) =
                unread.iter().position(|&byte| byte == b'\n').filter(|_| status.is_success())
            {
                on_line(&String::from_utf8_lossy(&unread.drain(..=end).collect::<Vec<_>>()))?;
            }
        }
        if status.is_success() { Ok(()) } else { self.read(status, &unread) }
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> anyhow::Result<reqwest::Response> {
        let headers = [(AUTHORIZATION, self.token.bearer())].into_iter().collect();
        let request =
            Request { method, target: format!("/v1/{path}").parse()?, headers, body: body.into() };
        let tls = TlsFiles { ca: self.ca.clone(), ..TlsFiles::default() };
        let client = Client::new(&tls, Proxies::FromEnvironment)?;
        let sent = client.send(&self.url, &request, Redirects::SameServer).await;
        let response = sent.map_err(|cause| self.unreachable(&cause))?;
        if let Some(target) = client::redirect_target(&response) {
            bail!(
                "{} redirects to {target}, where the token is not sent; \
                 if that is the router's admin port, give it with --admin",
                self.url
            );
        }
        Ok(response)
    }

    fn unreachable(&self, cause: &anyhow::Error) -> anyhow::Error {
        anyhow::anyhow!(
            "cannot reach {}: {cause}; start the router, or give its admin URL, http or https, \
             with --admin",
            self.url
        )
    }

    fn read<T: DeserializeOwned>(&self, status: StatusCode, json: &[u8]) -> anyhow::Result<T> {
        let url = &self.url;
        let refusal = serde_json::from_slice::<ErrorBody>(json).ok();
        ensure!(
            status != 401 || refusal.is_none(),
            "{url} refuses the token; set CELLWAY_TOKEN to that router's, or unset it and give \
             the router's folder with --data"
        );
        if let Some(ErrorBody { error }) = refusal {
            bail!(error);
        }
        let answer = serde_json::from_slice(json).ok().filter(|_| status.is_success());
        answer.with_context(|| {
            format!(
                "{url} answered {status} and is not a Cellway admin port; \
                 give --admin the router's own --admin address, not its --listen or --mesh"
            )
        })
    }
}

pub(crate) async fn register(admin: &args::Admin, file: &Path) -> anyhow::Result<()> {
    let service = explain::load(file)?;
    let outcome = Api::of(admin)?.call(Method::POST, "services", Some(&service.definition)).await?;
    report_definition("registered", &outcome);
    Ok(())
}

pub(crate) async fn unregister(admin: &args::Admin, name: &str) -> anyhow::Result<()> {
    let outcome = Api::of(admin)?.call(Method::DELETE, &service_path(name)?, None::<&()>).await?;
    report_definition("unregistered", &outcome);
    Ok(())
}

pub(crate) async fn invalidate(
    admin: &args::Admin,
    service: &str,
    region: Option<String>,
) -> anyhow::Result<()> {
    let path = service_path(service)? + "/invalidate";
    let outcome: Outcome =
        Api::of(admin)?.call(Method::POST, &path, Some(&Invalidation { region })).await?;
    report_confirmation("invalidated", &outcome)
}

pub(crate) async fn update(
    admin: &args::Admin,
    service: &str,
    kind: args::UpdateKind,
    region: Option<String>,
    id: Option<String>,
) -> anyhow::Result<()> {
    let kind = match kind {
        args::UpdateKind::Refresh => UpdateKind::Refresh,
        args::UpdateKind::Append => UpdateKind::Append,
        args::UpdateKind::Delete => UpdateKind::Delete,
    };
    let path = service_path(service)? + "/update";
    let update = UpdateRequest { kind, region, id };
    let outcome: Outcome = Api::of(admin)?.call(Method::POST, &path, Some(&update)).await?;
    let Some(cells) = outcome.cells else { return report_confirmation("updated", &outcome) };
    say(format!("the root is asking the origin again for {cells} replicated cells of {service}"));
    Ok(())
}

pub(crate) async fn reload(admin: &args::Admin) -> anyhow::Result<()> {
    let Reloaded { changed, missing } =
        Api::of(admin)?.call(Method::POST, "reload", None::<&()>).await?;
    say(match &changed[..] {
        [] => "reloaded; no service changed".to_owned(),
        changed => format!("reloaded; changed {}", changed.join(", ")),
    });
    if !missing.is_empty() && !changed.is_empty() {
        say(format!("not yet on {}; they follow when they link again", missing.join(", ")));
    }
    Ok(())
}

fn report_confirmation(verb: &str, outcome: &Outcome) -> anyhow::Result<()> {
    say(format!("{verb} {} on {}", outcome.service, outcome.applied.join(", ")));
    ensure!(
        outcome.missing.is_empty(),
        "not confirmed by {}; they and any routers below them may serve old data until they link \
         again or the ttl passes",
        outcome.missing.join(", ")
    );
    Ok(())
}

fn service_path(name: &str) -> anyhow::Result<String> {
    ensure!(
        cellway_mapping::is_valid_name(name),
        "there is no service {name:?}; `cellway status` lists them"
    );
    Ok(format!("services/{name}"))
}

fn report_definition(verb: &str, Outcome { service, applied, missing, note, .. }: &Outcome) {
    say(format!("{verb} {service} on {}", applied.join(", ")));
    if !missing.is_empty() {
        say(format!("not yet on {}; they follow when they link again", missing.join(", ")));
    }
    if let Some(note) = note {
        say(format!("note: {note}"));
    }
}

pub(crate) async fn status(admin: &args::Admin, json: bool) -> anyhow::Result<()> {
    let status: Status = Api::of(admin)?.call(Method::GET, "status", None::<&()>).await?;
    if json {
        say(serde_json::to_string_pretty(&status)?);
        return Ok(());
    }
    let Status { name, version, listen, mesh, past_answers, .. } = &status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_s));
    say(format!(
        "router    {name} (cellway {version}), up {uptime}; clients at {listen}, mesh at {mesh}"
    ));
    say(match &status.parent {
        None => "parent    none: this is the root".to_owned(),
        Some(parent) if parent.linked => format!("parent    {}", parent.url),
        Some(parent) => format!(
            "parent    {}, not linked: {}",
            parent.url,
            parent.error.as_deref().unwrap_or("connecting")
        ),
    });
    let in_use = status.parent.as_ref().map(|parent| &parent.url);
    let spares = status.parents.iter().filter(|parent| Some(&parent.url) != in_use);
    for (role, router) in spares
        .map(|router| ("spare", router))
        .chain(status.peers.iter().map(|router| ("peer", router)))
    {
        let why = router.error.as_ref().map_or(String::new(), |error| format!(": {error}"));
        say(format!("{role:<10}{}, {}{why}", router.url, router.health));
    }
    say(format!(
        "children  {}",
        if status.children.is_empty() { "none".to_owned() } else { status.children.join(", ") }
    ));
    if !status.members.is_empty() {
        let member = |it: &cellway_router::status::MemberStatus| {
            format!(
                "{}{} {}",
                it.name,
                if it.is_root { " (root)" } else { "" },
                millis(Some(it.round_trip_ms))
            )
        };
        let others: Vec<_> = status.members[1..].iter().map(member).collect();
        say(format!(
            "members   {}",
            if others.is_empty() { "none".to_owned() } else { others.join(", ") }
        ));
    }
    let held = ByteSize(status.held_bytes);
    let budget = ByteSize(status.budget_bytes);
    say(format!(
        "held      {held} of {budget}, with {}",
        table::counted(*past_answers as u64, "past answer")
    ));
    if status.services.is_empty() {
        say(if status.ready {
            "\nno services; add one with `cellway register FILE`"
        } else {
            "\nwaiting for the services"
        });
    }
    status.services.iter().for_each(show_service);

    let latest = status.decisions.iter().rev().take(8).rev();
    let rows: Vec<_> = latest
        .map(|d| {
            vec![
                format!("{:.0} s", (status.uptime_s as f64 - d.at_s).max(0.0)),
                d.service.clone(),
                d.cell.clone(),
                d.step.clone(),
                d.reason.clone(),
            ]
        })
        .collect();
    if !rows.is_empty() {
        say(format!(
            "\nlatest decisions\n{}",
            table::render(&[">ago", "service", "cell", "step", "why"], &rows)
        ));
    }
    Ok(())
}

fn show_service(service: &ServiceStatus) {
    let ServiceStatus { name, path, origin, hits, forwarded, cells, variants, .. } = service;
    say(format!("\nservice {name}: {path} goes to {origin}"));
    let link = millis(service.link_ms);
    let target = service.target_latency_ms;
    say(format!(
        "  {hits} answered here, {forwarded} forwarded; link {link}, target {target} ms; \
         cells {cells}, variants {variants}"
    ));
    if service.refused > 0 {
        say(format!("  {} refused for lack of capacity", service.refused));
    }
    for origin in &service.failing_origins {
        say(format!("  the last call to {origin} failed"));
    }
    show_saving(&service.saving);
    show_evidence(service);
    let hottest = service.hottest.iter().take(5);
    let rows: Vec<_> = hottest
        .map(|c| {
            vec![c.cell.clone(), format!("{:.0}", c.heat), millis(c.mean_ms), c.region.clone()]
        })
        .collect();
    if !rows.is_empty() {
        say(table::render(&["hot cell", ">heat", ">mean", "region"], &rows));
    }
    let row = |replica: &cellway_router::status::ReplicaStatus| {
        vec![
            replica.cell.clone(),
            replica.operation.clone().unwrap_or_default(),
            ByteSize(replica.bytes).to_string(),
            replica.server.clone().unwrap_or_else(|| "embedded".to_owned()),
            replica.region.clone(),
        ]
    };
    let rows: Vec<_> = service.replicas.iter().map(row).collect();
    if !rows.is_empty() {
        say(table::render(&["replica", "operation", ">size", "where", "region"], &rows));
    }
}

fn show_saving(SavingStatus { direct, actual, variants, .. }: &SavingStatus) {
    if direct.calls == 0 {
        return;
    }
    let share = |actual: f64, direct: f64| format!("{:.0}%", 100.0 * actual / direct.max(1.0));
    say(format!(
        "  against no proxy: {} of the calls ({} for {}), {} of the bytes, {} of the waiting",
        share(actual.calls as f64, direct.calls as f64),
        actual.calls,
        direct.calls,
        share(actual.bytes as f64, direct.bytes as f64),
        share(actual.wait_ms, direct.wait_ms),
    ));
    let reasons = variants.iter().filter_map(|it| Some((&it.variant, it.reason.as_ref()?)));
    for (variant, reason) in reasons.take(3) {
        say(format!("  variant {variant} saves nothing: {reason}"));
    }
}

fn show_evidence(service: &ServiceStatus) {
    let EvidenceStatus { calls, rungs, variants, .. } = &service.evidence;
    if *calls > 0 || service.verified > 0 {
        let ServiceStatus { verified, mismatches, .. } = service;
        say(format!(
            "  {calls} calls for evidence; \
             {verified} answers verified, {mismatches} differed by a false definition"
        ));
    }
    // A router of an earlier version lists no variants.
    for operation in service.stopped.iter().filter(|_| variants.is_empty()) {
        say(format!("  reuse of {operation:?} has stopped; the router's log says why"));
    }
    let row = |it: &VariantStatus| {
        let short = it.variant.chars().take(8).collect();
        vec![short, it.operation.clone().unwrap_or_default(), it.rung.clone(), it.reason.clone()]
    };
    let rows: Vec<_> = variants.iter().take(5).map(row).collect();
    if !rows.is_empty() {
        say(table::render(&["variant", "operation", "rung", "why"], &rows));
    }
    let unlisted = rungs.values().sum::<u64>().saturating_sub(rows.len() as u64);
    if unlisted > 0 {
        say(format!("  and {unlisted} more; --json lists further ones"));
    }
}
