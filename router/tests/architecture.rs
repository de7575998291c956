//! The router keeps its shape: its modules import each other in one direction only, as
//! `docs/architecture.md` draws them, and no type grows into a second router.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");
const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/architecture.md");
const MOST_METHODS: usize = 40;

type Graph = BTreeMap<String, BTreeSet<String>>;

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

/// The top-level module that a file belongs to, and the file's lines of code.
fn read(file: &Path) -> (String, Vec<String>) {
    let first = file.strip_prefix(SOURCES).unwrap().iter().next().unwrap();
    let module = Path::new(first).file_stem().unwrap().to_str().unwrap().to_owned();
    let text = fs::read_to_string(file).unwrap();
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    (module, code.map(str::to_owned).collect())
}

fn word(text: &str) -> String {
    text.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
}

/// The modules that each module names.
fn imports() -> Graph {
    let mut graph = Graph::new();
    for (module, lines) in files(SOURCES.into()).iter().map(|file| read(file)) {
        if module != "lib" && module != "fuzzing" {
            let code = lines.join("\n");
            let named = code.split("crate::").skip(1).map(word).filter(|name| *name != module);
            graph.entry(module.clone()).or_default().extend(named);
        }
    }
    graph
}

/// The modules that `from` imports, directly or through others.
fn reachable<'a>(graph: &'a Graph, from: &str) -> BTreeSet<&'a String> {
    let mut found = BTreeSet::new();
    let mut next: Vec<_> = graph[from].iter().collect();
    while let Some(module) = next.pop() {
        if found.insert(module) {
            next.extend(graph.get(module).into_iter().flatten());
        }
    }
    found
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let graph = imports();
    for (module, imported) in &graph {
        let is_direct = imported.iter().all(|name| graph.contains_key(name));
        assert!(is_direct, "`{module}` imports through the crate's root; name the module instead");
        let below = reachable(&graph, module);
        let circle: Vec<_> =
            below.iter().filter(|it| reachable(&graph, it).contains(module)).collect();
        assert!(circle.is_empty(), "these import each other in a circle: {circle:?}");
    }
}

#[test]
fn the_diagram_in_the_manual_matches_the_imports() {
    let graph = imports();
    let mut diagram = String::from("```mermaid\ngraph TD\n");
    for (module, imported) in &graph {
        let implied: BTreeSet<_> = imported.iter().flat_map(|it| reachable(&graph, it)).collect();
        let drawn: Vec<_> = imported.iter().filter(|it| !implied.contains(it)).cloned().collect();
        if !drawn.is_empty() {
            diagram += &format!("  {module} --> {}\n", drawn.join(" & "));
        }
    }
    diagram += "```";
    let manual = fs::read_to_string(MANUAL).unwrap().replace("\r\n", "\n");
    assert!(manual.contains(&diagram), "docs/architecture.md should have this:\n{diagram}");
}

#[test]
fn no_type_has_more_than_forty_methods() {
    let mut methods = BTreeMap::<_, usize>::new();
    for (module, lines) in files(SOURCES.into()).iter().map(|file| read(file)) {
        let mut owner = None;
        for line in lines {
            if line.starts_with("impl") {
                owner = line.trim_end_matches(" {").rsplit(' ').next().map(word);
            } else if line.starts_with('}') {
                owner = None;
            } else if let Some(owner) = owner.as_ref().filter(|_| line.contains(" fn ")) {
                *methods.entry(format!("{module}::{owner}")).or_default() += 1;
            }
        }
    }
    let (largest, count) = methods.iter().max_by_key(|(_, count)| **count).unwrap();
    assert!(
        *count <= MOST_METHODS,
        "{largest} has {count} methods; give a part of it its own type"
    );
}
