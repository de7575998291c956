//! Checks and compiles an operation's `records`.

use cellway_space::Value::Number;
use cellway_space::{Interval, Kind};
use toml::{Spanned, Value};

use super::Mistake;
use super::operation::{Scope, each, long_form, one, optional};
use super::schema::{self, Loose};
use crate::Times;
use crate::reply::{
    Conventions, Extent, Geometry, Layout, Limit, Order, SortBy, SortKey, XML_ROWS,
};
use crate::selector::{Selector, Source};
use crate::service::{Mapper, Stated};

impl Scope<'_> {
    pub(super) fn layout(
        &self,
        operation: &Spanned<String>,
        table: &schema::Records,
        mapper: &Mapper,
    ) -> Result<Layout, Mistake> {
        let (each_record, arrays, key) = self.outermost(operation, table)?;
        let in_record = |value| one(value, |value| self.record_field(value));
        let mut at: Vec<_> = self.space.dimensions().iter().map(|_| None).collect();
        for (name, value) in &table.at {
            at[self.dimension(name)?] = Some(in_record(value)?);
        }
        let geometry = table.geometry.as_ref().map(|it| self.geometry(it, table)).transpose()?;
        let is_placed = |axis: &usize| {
            at[*axis].is_some() || geometry.as_ref().is_some_and(|it| it.axes.contains(axis))
        };
        if let Mapper::Selectors(stated) = mapper
            && let Some((unplaced, _)) = stated
                .iter()
                .find(|(index, stated)| matches!(stated, Stated::Range { .. }) && !is_placed(index))
        {
            let name = self.space.dimensions()[*unplaced].name();
            let message = format!(
                "requests give a range of `{name}` but records have no position on it; \
                 add `{name}` to `at`"
            );
            return Err(Mistake::at(key, message));
        }
        if table.unplaced.is_some() && table.extent.is_some_and(|it| it != Extent::Overlaps) {
            let why = "`unplaced` is for points and for extent = \"overlaps\"; remove one of the two keys";
            return Err(Mistake::at(key, why));
        }

        let mut keys = Vec::new();
        let mut is_order_loose = false;
        let order = match &table.order {
            None => Order::Unknown,
            Some(order) if order.get_ref().as_str() == Some("any") => Order::Any,
            Some(order) => {
                let mut order = order.clone();
                if let Value::Array(list) = order.get_mut() {
                    is_order_loose = list.pop_if(|last| last.as_str() == Some("any")).is_some();
                }
                keys = each(&order, |value| self.sort_key(value, table))?;
                Order::Sorted
            }
        };
        let limit = |value: &Value| match value {
            &Value::Integer(count) if count > 0 => Ok(Limit::Fixed(count as usize)),
            Value::Integer(_) => {
                Err("a `limit` is the most records in one reply; give 1 or more".to_owned())
            }
            _ => self.selector(value).map(Limit::Requested),
        };
        let margin = super::compile::within(&table.margin, 0.0..=1e9)?.unwrap_or(0.0);
        Ok(Layout {
            each: each_record,
            group: table
                .group
                .as_ref()
                .map(|group| Ok((one(&group.each, |it| self.parts(it))?, in_record(&group.id)?)))
                .transpose()?,
            // A record that is found everywhere has all of the space as its extent.
            extent: table
                .extent
                .or(geometry.as_ref().map(|_| Extent::Shape))
                .or(table.unplaced.map(|_| Extent::Overlaps)),
            geometry,
            is_order_loose,
            has_unplaced: table.unplaced.is_some(),
            inside: table
                .inside
                .as_ref()
                .map(|it| one(it, |value| self.string(value)))
                .transpose()?,
            arrays,
            conventions: Conventions::default(),
            margins: self.margins.iter().map(|own| own.max(margin)).collect(),
            id: table.id.as_ref().map(in_record).transpose()?,
            at,
            order,
            keys,
            limits: table
                .limit
                .as_ref()
                .map(|limits| each(limits, limit))
                .transpose()?
                .unwrap_or_default(),
            offset: table
                .offset
                .as_ref()
                .map(|offset| one(offset, |value| self.selector(value)))
                .transpose()?,
            learnt_cap: usize::MAX.into(),
            repeat_only: optional(&table.repeat_only, |value| self.condition(value))?,
            incomplete: optional(&table.incomplete, |value| self.field(value))?,
        })
    }

    fn geometry(
        &self,
        stated: &schema::Geometry,
        table: &schema::Records,
    ) -> Result<Geometry, Mistake> {
        let mut axes = [0; 2];
        let mut world = 0.0_f64;
        for (axis, name) in axes.iter_mut().zip(&stated.axes) {
            *axis = self.dimension(name)?;
            let Interval { start: Number(start), end: Number(end) } =
                self.space.dimensions()[*axis].extent()
            else {
                let why = "a geometry's positions are numbers; name a dimension of that type";
                return Err(Mistake::at(name, why));
            };
            if table.at.contains_key(name) {
                let why = "`geometry` gives the position on this dimension; remove it from `at`";
                return Err(Mistake::at(name, why));
            }
            world = world.max(end - start);
        }
        if axes[0] == axes[1] {
            let why = "`axes` names one dimension twice; write two, like [\"lon\", \"lat\"]";
            return Err(Mistake::at(&stated.axes[1], why));
        }
        Ok(Geometry { from: one(&stated.from, |value| self.record_field(value))?, axes, world })
    }

    fn sort_key(&self, value: &Value, table: &schema::Records) -> Result<SortKey, String> {
        let Some(text) = value.as_str() else {
            let key: schema::SortKey = long_form(value)?;
            let field = self.record_field(&key.by)?;
            let times = Times::new(key.format.as_deref().unwrap_or("rfc3339"))?;
            let by = match key.kind.with(times.format()) {
                Kind::Time(_) => SortBy::Time(field, times),
                kind => SortBy::Field(field, kind),
            };
            return Ok(SortKey { by, descending: key.descending });
        };
        let name = text.strip_prefix('-').unwrap_or(text);
        let by = match (table.at.get(name), self.space.index_of(name)) {
            (Some(at), Ok(index)) => {
                let field = self.field(at.get_ref())?;
                match &self.times[index] {
                    Some(times) => SortBy::Time(field, times.clone()),
                    None => SortBy::Field(field, self.space.dimensions()[index].kind()),
                }
            }
            _ if name == "id" && table.id.is_some() => SortBy::Id,
            _ if name == "id" => {
                return Err("records are ordered by id but have none; add an `id` selector".into());
            }
            _ => {
                let choices =
                    r#""id", a dimension in `at`, "any", or { by = SELECTOR, type = "text" }"#;
                return Err(format!("{text:?} is not an order; write {choices}"));
            }
        };
        Ok(SortKey { by, descending: text.starts_with('-') })
    }

    /// The selector for the records, those for any parallel arrays, and the key that states them.
    fn outermost<'t>(
        &self,
        operation: &Spanned<String>,
        table: &'t schema::Records,
    ) -> Result<(Selector, Vec<Selector>, &'t Loose), Mistake> {
        let key = match (&table.each, &table.arrays) {
            (Some(key), None) => return Ok((one(key, |it| self.parts(it))?, Vec::new(), key)),
            (None, Some(key)) if table.group.is_none() => key,
            (None, None) => {
                let why = "`records` has a missing field `each`; add it to that table";
                return Err(Mistake::at(operation, why));
            }
            (_, Some(key)) => {
                return Err(Mistake::at(
                    key,
                    "`arrays` stands in place of `each` and `group`; remove those",
                ));
            }
        };
        let arrays = each(key, |value| self.parts(value))?;
        let are_all = |kind: &str| arrays.iter().all(|it| it.text.starts_with(kind));
        if !are_all("xpath:") && !are_all("json:") {
            return Err(Mistake::at(
                key,
                "`arrays` are all XML or all JSON; use xpath: or json: for each",
            ));
        }
        let rows = if are_all("xpath:") { XML_ROWS } else { &arrays[0].text };
        let rows = Selector::parse(rows, self.namespaces).map_err(|why| Mistake::at(key, why))?;
        Ok((rows, arrays, key))
    }

    /// A selector for records or groups.
    fn parts(&self, value: &Value) -> Result<Selector, String> {
        let selector = self.field(value)?;
        let selects_parts = match &selector.source {
            Source::XPath(path) => path.selects_nodes(),
            Source::Json(path) => path.selects_items(),
            _ => selector.text == "csv:*",
        };
        let remedy = "`each` must select elements, array items or rows; \
            write one like xpath://p:Place, json:$.items[*], jsonl:* or csv:*";
        if selects_parts { Ok(selector) } else { Err(remedy.to_owned()) }
    }

    /// A selector for the string that has another document.
    fn string(&self, value: &Value) -> Result<Selector, String> {
        let selector = self.field(value)?;
        match &selector.source {
            Source::XPath(path) if path.selects_nodes() => Ok(selector),
            Source::Json(_) => Ok(selector),
            _ => Err("`inside` must select a string; write one like xpath://p:Result or json:$.d"
                .to_owned()),
        }
    }

    /// A selector into one record.
    fn record_field(&self, value: &Value) -> Result<Selector, String> {
        let field = self.field(value)?;
        let relative =
            match field.text.split_once(':').map(|(kind, path)| (kind, path.trim_start())) {
                Some(("xpath", path)) if path.starts_with('/') => {
                    format!("xpath:{}", path.trim_start_matches('/'))
                }
                Some(("json", path)) if path.starts_with('$') => format!("json:@{}", &path[1..]),
                _ => return Ok(field),
            };
        Err(format!(
            "{:?} searches the whole reply; start from the record, as in {relative:?}",
            field.text
        ))
    }
}
