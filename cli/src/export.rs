//! `cellway export` and `cellway completions`: files for other tools, built into the binary.

use clap::{CommandFactory, ValueEnum};

use crate::args::Cli;
use crate::say;

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum File {
    /// A JSON Schema for service definitions, for editors
    Schema,
    /// An OpenAPI document for the admin API
    Openapi,
    /// A unit that runs a router
    Systemd,
    /// A dashboard for /metrics
    Grafana,
    /// Manifests for a root and edge routers
    Kubernetes,
    /// The definition that `base = "wfs"` stands for
    Wfs,
}

pub(crate) fn file(file: File) -> anyhow::Result<()> {
    let text = match file {
        File::Schema => include_str!("../../schemas/definition.json"),
        File::Openapi => include_str!("../../schemas/openapi.json"),
        File::Systemd => include_str!("../../deploy/cellway.service"),
        File::Grafana => include_str!("../../deploy/grafana.json"),
        File::Kubernetes => include_str!("../../deploy/kubernetes.yaml"),
        File::Wfs => cellway_mapping::base_text("wfs").unwrap_or_default(),
    };
    say(text.trim_end());
    Ok(())
}

pub(crate) fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "cellway", &mut script);
    say(String::from_utf8(script)?.trim_end());
    Ok(())
}
