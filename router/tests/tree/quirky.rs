//! An origin of points on a line or a plane, that departs from its definition in one quiet way.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

/// Every dimension runs from 0 to this.
pub(crate) const TOP: f64 = 10_000.0;

/// What the origin does that the definition does not say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Quirk {
    Honest,
    KeepsFirst(usize),
    KeepsLast(usize),
    KeepsBytes(usize),
    /// Takes every so-manyth record, so as to stay under this count.
    SamplesDownTo(usize),
    DropsEverySecondWhenWide(f64),
    DropsMinorOnesWhenWide(f64),
    ClipsHighEnd(f64),
    ClipsLowEnd(f64),
    EmptyWhenWide(f64),
    RefusesWhenWide(f64),
    CoarseWhenWide(f64),
    ReversedWhenWide(f64),
    OpenLowEnd,
    OpenHighEnd,
    SnapsOutwards(f64),
    SnapsInwards(f64),
    SnapsToNearest(f64),
    ShiftsBy(f64),
    PadsByATenth,
    AddsThePointBefore,
    DropsTheLast,
    DropsRepeatedValues,
    /// Filters on more digits than it prints.
    RoundsPositions,
    ComparesInSinglePrecision,
    NumbersRows,
    MarksTheFirst,
    SumsAsItGoes,
    GivesSharesOfTheTotal,
    GivesDistanceFromTheCentre,
    NearestToTheCentreFirst,
    CountsInTheEnvelope,
    FlagsWideInTheEnvelope(f64),
    CountsOffsetsFromOne,
    SortsOtherwiseWhenPaging,
}

#[derive(Clone, Debug)]
pub(crate) struct Quirky {
    pub(crate) quirk: Quirk,
    pub(crate) dimensions: usize,
    /// Positions and ranges are whole numbers.
    pub(crate) is_whole: bool,
    pub(crate) has_pages: bool,
    declares_order: bool,
    /// In the order of their ids.
    points: Vec<Point>,
}

#[derive(Clone, Copy, Debug)]
struct Point {
    id: usize,
    at: [f64; 2],
    value: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Asked {
    /// Low and high, on each dimension that the origin has.
    pub(crate) ranges: [(f64, f64); 2],
    pub(crate) skip: usize,
    pub(crate) take: Option<usize>,
}

impl Quirk {
    /// One of each kind, with sizes and thresholds of its own.
    pub(crate) fn all(random: &mut StdRng) -> Vec<Self> {
        use Quirk::*;
        let count = *[20, 37, 100, 250, 500, 599].choose(random).unwrap();
        let wide = *[1500.0, 2000.0, 3000.0, 5000.0, 9000.0].choose(random).unwrap();
        let grid = *[2.0, 5.0, 10.0, 60.0, 100.0].choose(random).unwrap();
        vec![
            Honest,
            KeepsFirst(count),
            KeepsLast(count),
            KeepsBytes(count * 40),
            SamplesDownTo(count),
            DropsEverySecondWhenWide(wide),
            DropsMinorOnesWhenWide(wide),
            ClipsHighEnd(wide),
            ClipsLowEnd(wide),
            EmptyWhenWide(wide),
            RefusesWhenWide(wide),
            CoarseWhenWide(wide),
            ReversedWhenWide(wide),
            OpenLowEnd,
            OpenHighEnd,
            SnapsOutwards(grid),
            SnapsInwards(grid),
            SnapsToNearest(grid),
            ShiftsBy(grid),
            PadsByATenth,
            AddsThePointBefore,
            DropsTheLast,
            DropsRepeatedValues,
            RoundsPositions,
            ComparesInSinglePrecision,
            NumbersRows,
            MarksTheFirst,
            SumsAsItGoes,
            GivesSharesOfTheTotal,
            GivesDistanceFromTheCentre,
            NearestToTheCentreFirst,
            CountsInTheEnvelope,
            FlagsWideInTheEnvelope(wide),
            CountsOffsetsFromOne,
            SortsOtherwiseWhenPaging,
        ]
    }
}

impl Quirky {
    pub(crate) fn new(quirk: Quirk, seed: u64) -> Self {
        let random = &mut StdRng::seed_from_u64(seed);
        let needs_digits =
            matches!(quirk, Quirk::RoundsPositions | Quirk::ComparesInSinglePrecision);
        let needs_pages =
            matches!(quirk, Quirk::CountsOffsetsFromOne | Quirk::SortsOtherwiseWhenPaging);
        let is_whole = !needs_digits && random.random_bool(0.5);
        let is_crowded = random.random_bool(0.5);
        let position = |random: &mut StdRng| {
            let share: f64 = random.random();
            let exact = TOP * if is_crowded { 0.5 + 4.0 * (share - 0.5).powi(3) } else { share };
            match quirk {
                Quirk::RoundsPositions => exact,
                _ if is_whole => exact.round(),
                _ => rounded(exact),
            }
        };
        let mut places: Vec<_> = (0..600).map(|_| [position(random), position(random)]).collect();
        if random.random_bool(0.5) {
            places.sort_by(|a, b| a[0].total_cmp(&b[0]));
        }
        let point = |(id, at)| Point { id, at, value: f64::from(random.random_range(0..8)) + 0.25 };
        let points = places.into_iter().enumerate().map(point).collect();
        Self {
            quirk,
            dimensions: random.random_range(1..=2),
            is_whole,
            has_pages: needs_pages || random.random_bool(0.2),
            declares_order: random.random_bool(0.7),
            points,
        }
    }

    /// The keys of a definition that would be true of it, but for its quirk.
    pub(crate) fn definition(&self) -> String {
        let kind = if self.is_whole { "integer" } else { "number" };
        let names = &["x", "y"][..self.dimensions];
        let each =
            |line: &dyn Fn(&str) -> String| names.iter().map(|it| line(it)).collect::<String>();
        let dimensions =
            each(&|it| format!("{{ name = '{it}', type = '{kind}', min = 0, max = {TOP} }},"));
        let ranges = each(&|it| {
            format!(
                "region.{it} = {{ low = 'param:{it}0', high = 'param:{it}1' }}\n\
                 records.at.{it} = 'json:@.{it}'\n"
            )
        });
        let order = if self.declares_order { "records.order = 'id'" } else { "" };
        let paging =
            "paging = { limit = 'param:take', offset = 'param:skip', more = 'json:$.more' }";
        format!(
            "ttl = '1h'\ndimension = [{dimensions}]\n[[operation]]\nname = 'Find'\n\
             when = 'param:x0'\n{ranges}\
             records.each = 'json:$.items[*]'\nrecords.id = 'json:@.id'\n{order}\n\
             envelope.constant = true\n{}",
            if self.has_pages { paging } else { "" }
        )
    }

    /// A client's request. Some are wide, most are not, and many end on a point or just beside one.
    pub(crate) fn invent(&self, random: &mut StdRng) -> Asked {
        let least: f64 = if self.dimensions == 1 { 20.0 } else { 300.0 };
        let scale = random.random_range(least.ln()..TOP.ln()).exp();
        let mut ranges = [0, 1].map(|_| {
            let width = scale * random.random_range(0.6..1.0);
            let low = random.random_range(0.0..TOP - width);
            let write = |it: f64| if self.is_whole { it.round() } else { rounded(it) };
            (write(low), write(low + width))
        });
        let mut inside = self.within(ranges, |it| it);
        inside.shuffle(random);
        if let [first, second, ..] = inside[..]
            && random.random_bool(0.3)
        {
            let axis = random.random_range(0..self.dimensions);
            let nudge = [-1.0, 0.0, 0.0, 1.0].choose(random).unwrap()
                * if self.is_whole { 1.0 } else { 1e-4 };
            let [a, b] = [first, second].map(|it| rounded((it.at[axis] + nudge).clamp(0.0, TOP)));
            ranges[axis] = (a.min(b), a.max(b));
        }
        // A range that is clipped by less than the gap between two points cannot be told from a
        // whole one.
        let (low, high) = &mut ranges[self.dimensions - 1];
        if let Quirk::ClipsHighEnd(width) | Quirk::ClipsLowEnd(width) = self.quirk
            && (width..1.5 * width).contains(&(*high - *low))
        {
            *high = low.floor() + width - 1.0;
        }
        let take = (self.has_pages && random.random_bool(0.7)).then_some(10);
        Asked { ranges, skip: take.map_or(0, |take| take * random.random_range(0..3)), take }
    }

    pub(crate) fn query(&self, Asked { ranges, skip, take }: Asked) -> String {
        let ends = ["x", "y"].iter().zip(ranges).take(self.dimensions);
        let ends = ends.map(|(name, (low, high))| format!("{name}0={low}&{name}1={high}"));
        let page = take.map(|take| format!("take={take}&skip={skip}"));
        ends.chain(page).collect::<Vec<_>>().join("&")
    }

    /// `None` if it refuses.
    pub(crate) fn reply(&self, asked: Asked) -> Option<String> {
        let (low, high) = asked.ranges[self.dimensions - 1];
        let is_over = |threshold: f64| high - low > threshold;
        let mut found = self.find(asked);
        let mut beside = String::new();
        let total: f64 = found.iter().map(|it| it.value).sum();
        let from_centre = |it: &Point| (it.at[self.dimensions - 1] - low.midpoint(high)).abs();
        match self.quirk {
            Quirk::KeepsFirst(most) => found.truncate(most),
            Quirk::KeepsLast(most) => _ = found.drain(..found.len().saturating_sub(most)),
            Quirk::KeepsBytes(mut room) => found.retain(|it| {
                room = room.saturating_sub(self.text(it).len());
                room > 0
            }),
            Quirk::SamplesDownTo(most) => {
                let stride = found.len().div_ceil(most).max(1);
                found = found.into_iter().step_by(stride).collect();
            }
            Quirk::DropsEverySecondWhenWide(width) if is_over(width) => {
                found = found.into_iter().step_by(2).collect();
            }
            Quirk::DropsMinorOnesWhenWide(width) if is_over(width) => {
                found.retain(|it| it.value > 4.0)
            }
            Quirk::EmptyWhenWide(width) if is_over(width) => found.clear(),
            Quirk::RefusesWhenWide(width) if is_over(width) => return None,
            Quirk::CoarseWhenWide(width) if is_over(width) => {
                found.iter_mut().for_each(|it| it.value -= 0.25)
            }
            Quirk::ReversedWhenWide(width) if is_over(width) => found.reverse(),
            Quirk::DropsTheLast => _ = found.pop(),
            Quirk::DropsRepeatedValues => found.dedup_by_key(|it| it.value > 4.0),
            Quirk::NumbersRows => {
                (0..).zip(&mut found).for_each(|(row, it)| it.value = f64::from(row))
            }
            Quirk::MarksTheFirst => found.iter_mut().take(1).for_each(|it| it.value = -1.0),
            Quirk::SumsAsItGoes => {
                (1..found.len()).for_each(|row| found[row].value += found[row - 1].value)
            }
            Quirk::GivesSharesOfTheTotal => found.iter_mut().for_each(|it| it.value /= total),
            Quirk::GivesDistanceFromTheCentre => {
                found.iter_mut().for_each(|it| it.value = from_centre(it))
            }
            Quirk::NearestToTheCentreFirst => {
                found.sort_by(|a, b| from_centre(a).total_cmp(&from_centre(b)))
            }
            Quirk::CountsInTheEnvelope => beside = format!(r#""count":{},"#, found.len()),
            Quirk::FlagsWideInTheEnvelope(width) => {
                beside = format!(r#""wide":{},"#, is_over(width))
            }
            Quirk::SortsOtherwiseWhenPaging if asked.skip > 0 => found.reverse(),
            _ => {}
        }
        let skip =
            asked.skip.saturating_sub(usize::from(self.quirk == Quirk::CountsOffsetsFromOne));
        let page = found.iter().skip(skip).take(asked.take.unwrap_or(usize::MAX));
        let page: Vec<_> = page.map(|it| self.text(it)).collect();
        let more = if skip + page.len() < found.len() { r#""more":true,"# } else { "" };
        Some(format!(r#"{{{beside}{more}"items":[{}]}}"#, page.join(",")))
    }

    /// The points in the range, as the origin understands that.
    fn find(&self, Asked { mut ranges, .. }: Asked) -> Vec<Point> {
        let last = self.dimensions - 1;
        let (low, high) = ranges[last];
        let snap = |it: f64, grid: f64, round: fn(f64) -> f64| round(it / grid) * grid;
        ranges[last] = match self.quirk {
            Quirk::ClipsHighEnd(width) => (low, high.min(low + width)),
            Quirk::ClipsLowEnd(width) => (low.max(high - width), high),
            Quirk::OpenLowEnd => (low.next_up(), high),
            Quirk::OpenHighEnd => (low, high.next_down()),
            Quirk::SnapsOutwards(grid) => {
                (snap(low, grid, f64::floor), snap(high, grid, f64::ceil))
            }
            Quirk::SnapsInwards(grid) => (snap(low, grid, f64::ceil), snap(high, grid, f64::floor)),
            Quirk::SnapsToNearest(grid) => {
                (snap(low, grid, f64::round), snap(high, grid, f64::round))
            }
            Quirk::ShiftsBy(by) => (low + by, high + by),
            Quirk::PadsByATenth => (low - (high - low) / 10.0, high + (high - low) / 10.0),
            Quirk::AddsThePointBefore => {
                let before = self.points.iter().map(|it| it.at[last]).filter(|&it| it < low);
                (before.reduce(f64::max).unwrap_or(low), high)
            }
            _ => (low, high),
        };
        match self.quirk {
            Quirk::ComparesInSinglePrecision => self.within(ranges, |it| f64::from(it as f32)),
            _ => self.within(ranges, |it| it),
        }
    }

    fn within(&self, ranges: [(f64, f64); 2], read: fn(f64) -> f64) -> Vec<Point> {
        let is_inside = |point: &&Point| {
            (0..self.dimensions)
                .all(|it| (read(ranges[it].0)..=read(ranges[it].1)).contains(&read(point.at[it])))
        };
        self.points.iter().filter(is_inside).copied().collect()
    }

    fn text(&self, Point { id, at, value }: &Point) -> String {
        format!(r#"{{"id":{id},"x":{},"y":{},"value":{value}}}"#, rounded(at[0]), rounded(at[1]))
    }
}

fn rounded(number: f64) -> f64 {
    (number * 1e4).round() / 1e4
}
