//! Built-in definitions, which others extend with `base`.
//!
//! A base's text is part of the revision of each definition that names it. So once it is released
//! it must not change, and a better one needs a new name.

use super::Mistake;
use super::schema::{File, Part, Records};

const BASES: [(&str, &str); 1] = [("wfs", include_str!("../../../services/wfs.toml"))];

/// The text of the base with this name.
pub fn base_text(name: &str) -> Option<&'static str> {
    BASES.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}

/// Adds to `file` what it lacks of its base. `length` is that of its own text. Places in the base
/// are counted from there on, so that a mistake can be traced to the right text.
pub(super) fn extend(file: &mut File, length: usize) -> Result<(), Mistake> {
    let Some(name) = file.base.clone() else { return Ok(()) };
    let parse = |text| toml::from_str::<File>(&(" ".repeat(length + 1) + text)).ok();
    let base = base_text(name.get_ref()).and_then(parse);
    let base = base.ok_or_else(|| Mistake::at(&name, "there is no such base; write \"wfs\""))?;

    for (prefix, namespace) in base.namespaces {
        file.namespaces.entry(prefix).or_insert(namespace);
    }
    let own = std::mem::replace(&mut file.dimension, base.dimension);
    for dimension in own {
        let name = &dimension.get_ref().name;
        match file.dimension.iter_mut().find(|it| it.get_ref().name == *name) {
            Some(replaced) => *replaced = dimension,
            None => file.dimension.push(dimension),
        }
    }
    for (name, part) in base.part {
        let merged = match file.part.remove(&name) {
            Some(own) => merge(own, part),
            None => part,
        };
        file.part.insert(name, merged);
    }
    for operation in base.operation {
        if file.operation.iter().all(|own| own.get_ref().name != operation.get_ref().name) {
            file.operation.push(operation);
        }
    }
    Ok(())
}

fn merge(own: Part, base: Part) -> Part {
    let records = match (own.records, base.records) {
        (Some(own), Some(base)) => Some(merge_records(own, base)),
        (own, base) => own.or(base),
    };
    Part {
        when: own.when,
        base_when: base.when,
        region: if own.region.is_empty() { base.region } else { own.region },
        records,
        ignore: own.ignore.or(base.ignore),
        paging: own.paging.or(base.paging),
        envelope: own.envelope.or(base.envelope),
        like: [own.like, base.like].concat(),
        rename: own.rename,
    }
}

fn merge_records(own: Records, base: Records) -> Records {
    Records {
        group: own.group.or(base.group),
        extent: own.extent.or(base.extent),
        margin: own.margin.or(base.margin),
        each: own.each.or(base.each),
        arrays: own.arrays.or(base.arrays),
        inside: own.inside.or(base.inside),
        unplaced: own.unplaced.or(base.unplaced),
        id: own.id.or(base.id),
        order: own.order.or(base.order),
        at: base.at.into_iter().chain(own.at).collect(),
        geometry: own.geometry.or(base.geometry),
        limit: own.limit.or(base.limit),
        offset: own.offset.or(base.offset),
        incomplete: own.incomplete.or(base.incomplete),
        repeat_only: own.repeat_only.or(base.repeat_only),
    }
}
