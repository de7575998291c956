//! `cellway sim`: runs an experiment and shows what it found.

use anyhow::{Context, anyhow};
use cellway_sim::{EXPERIMENTS, Input};

use crate::{args, explain, say, table};

pub(crate) fn run(args: &args::Sim) -> anyhow::Result<()> {
    let Some(name) = &args.experiment else {
        let list = EXPERIMENTS
            .map(|experiment| vec![experiment.name.to_owned(), experiment.about.to_owned()]);
        say(if args.json {
            serde_json::json!({"experiments": EXPERIMENTS.map(|experiment| experiment.name)})
                .to_string()
        } else {
            table::render(&["experiment", "shows"], &list)
                + "\n\nRun one with `cellway sim EXPERIMENT`."
        });
        return Ok(());
    };
    let experiment =
        EXPERIMENTS.iter().find(|experiment| experiment.name == name).with_context(|| {
            format!(
                "there is no experiment {name:?}; use one of: {}",
                EXPERIMENTS.map(|experiment| experiment.name).join(", ")
            )
        })?;
    let measured = args.measured.as_deref().map(explain::read_text).transpose()?;
    let unwritable = |path: &std::path::Path| {
        format!("cannot write {}; choose another folder with --plots", path.display())
    };
    if let Some(folder) = &args.plots {
        std::fs::create_dir_all(folder).with_context(|| unwritable(folder))?;
    }

    let mut findings =
        (experiment.run)(&Input { seed: args.seed, measured }).map_err(|why| anyhow!(why))?;
    if args.json {
        findings.json["experiment"] = experiment.name.into();
        findings.json["seed"] = args.seed.into();
        say(serde_json::to_string_pretty(&findings.json)?);
    } else {
        let table = table::render(&findings.table.header, &findings.table.rows);
        say(format!("{name}, seed {}\n\n{table}\n\n{}", args.seed, findings.legend));
    }
    if let Some(folder) = &args.plots {
        for (file, svg) in &findings.plots {
            let path = folder.join(file);
            std::fs::write(&path, svg).with_context(|| unwritable(&path))?;
            if !args.json {
                say(format!("wrote {}", path.display()));
            }
        }
    }
    Ok(())
}
