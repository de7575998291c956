//! Writes the end of a range as a client wrote another.

use cellway_space::{Kind, Notation, Value};

use crate::Times;
use crate::times::Translated;

/// The end of a range in a client's request.
pub(super) struct Model<'m> {
    kind: Kind,
    written: &'m str,
    /// Set for a time that is not in the standard form.
    translated: Option<(&'m Times, Translated)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Low,
    High,
}

impl<'m> Model<'m> {
    pub(super) fn new(kind: Kind, times: Option<&'m Times>, written: &'m str) -> Self {
        let translated = times.and_then(|times| Some((times, times.translate(written).ok()??)));
        Self { kind, written, translated }
    }

    /// Whether it has fractions does not count.
    pub(super) fn notation(&self) -> Option<Notation> {
        let value = self.kind.parse(self.standard())?;
        Some(self.kind.notation(self.standard(), &value).without(Notation::FRACTION))
    }

    /// Writes `value` in this form, and if it `imitates`, in this notation too. A time that the form
    /// cannot state is rounded so that the range grows.
    pub(super) fn write(&self, value: &Value, side: Side, imitates: bool) -> String {
        let model = if imitates { self.standard() } else { "" };
        let (Some((times, Translated { grain, .. })), &Value::Time(nanos)) =
            (&self.translated, value)
        else {
            return self.kind.format_like(value, model);
        };
        let reached = if side == Side::High { nanos.saturating_add(grain - 1) } else { nanos };
        let rounded = Value::Time(reached.saturating_sub(reached.rem_euclid(*grain)));
        let standard = self.kind.format_like(&rounded, model);
        times.translate_back(&standard, self.written).unwrap_or(standard)
    }

    fn standard(&self) -> &str {
        self.translated.as_ref().map_or(self.written, |(_, translated)| &translated.standard)
    }
}
