//! Seeded definitions and replies, both sound and damaged.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::samples::{SOAP, Sample, list};

pub(crate) struct Generator(StdRng);

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    pub(crate) fn below(&mut self, limit: usize) -> usize {
        self.0.random_range(0..limit)
    }

    /// One of `choices`, which are separated by `¦`.
    fn any<'a>(&mut self, choices: &'a str) -> &'a str {
        choices.split('¦').collect::<Vec<_>>().choose(&mut self.0).unwrap()
    }

    /// `usual`, except once in `times`.
    fn mostly<'a>(&mut self, usual: &'a str, times: usize, others: &'a str) -> &'a str {
        if self.below(times) == 0 { self.any(others) } else { usual }
    }

    /// A definition whose selectors may look anywhere, with an XML reply.
    pub(crate) fn xml(&mut self) -> Sample {
        let is_grouped = self.below(5) == 0;
        let tables = self.xml_tables(is_grouped);
        Sample::own(&tables, self.xml_reply(is_grouped))
    }

    fn xml_tables(&mut self, is_grouped: bool) -> String {
        let each = self.mostly(
            "//p:r",
            2,
            "//p:list/*¦//p:list/p:r¦//p:r[@n > 2]¦//p:r[position() > 1]¦//p:r[last()]¦(//p:r)[2]¦\
             //p:r[@n = 3]/../p:r¦//p:r[@n = 2]/following-sibling::p:r¦//p:list[p:r/@n = 4]/p:r¦\
             //p:v/..¦//p:r | //p:note¦//p:list¦//*[@n]¦//p:r[preceding::p:r]¦//p:head¦//p:r/@n¦\
             //p:r[../@unit]¦descendant::p:r[position() < 5]¦id('i3')¦//p:r[. != '']¦//p:none",
        );
        let field = |this: &mut Self| {
            this.mostly(
                "@n",
                4,
                "p:v¦.//p:v¦sum(p:v)¦@n + ../@unit¦count(preceding-sibling::*)¦count(../*)¦\
                 string-length(..)¦count(following::p:v)¦ancestor::*/@unit¦@n + count(//p:r)¦\
                 string-length(generate-id())¦current()/@n¦count(namespace::*)¦..¦position()¦\
                 count(/*/p:head)¦count(..//@n)",
            )
        };
        let mut tables = format!(
            "[operation.records]\nat.n = \"xpath:{}\"\nid = \"xpath:{}\"\norder = '{}'\n",
            field(self),
            field(self),
            self.any("id¦n¦-n¦any"),
        );
        tables += &if is_grouped {
            let each = self.mostly("p:r", 4, ".//p:r¦../*/p:r¦p:r[1]");
            format!("each = 'xpath:{each}'\ngroup = {{ each = 'xpath://p:g', id = 'xpath:@k' }}\n")
        } else {
            format!("each = \"xpath:{each}\"\n")
        };
        tables += self.mostly("", 5, "extent = 'overlaps'\n");
        let mut key = |name: &str, selectors: &str| match self.below(4) {
            0 => format!("{name} = \"xpath:{}\"\n", self.any(selectors)),
            _ => String::new(),
        };
        tables += &key("incomplete", "//p:note¦count(//p:r) > 8¦/*/@cut = 1¦//p:r[9]¦//p:v[. = 7]");
        tables += "[operation.envelope]\n";
        tables += &key("expect", "/*¦//p:r[@n = 5]¦not(//p:note)¦//p:tail¦name(/*)¦//comment()");
        tables += &key("matched", "//p:count¦//@total¦//p:tail/@total¦//p:count[1]¦//p:v");
        tables += &key("now", "//p:head¦//p:tail | //p:note¦//@unit¦//p:list¦//p:count");
        if !tables.contains("expect") {
            tables += self.mostly(
                "",
                4,
                "expect = { from = 'xpath://p:list', contains = '56' }¦\
                 expect = { from = 'xpath://p:v', equals = '6', not = true }¦\
                 expect = { from = 'xpath://p:note', equals = 'a', item = 2, optional = true }",
            );
        }
        let without_records = tables.find("[operation.envelope]").unwrap();
        if self.below(10) == 0 { tables.split_off(without_records) } else { tables }
    }

    fn xml_reply(&mut self, is_grouped: bool) -> String {
        let count = self.below(14);
        let gap = self.any("¦\n  ¦\r\n");
        let mut records = String::new();
        for n in 0..count {
            let extra = self.mostly(
                "",
                4,
                "<!-- </p:r> -->¦<![CDATA[</p:list>]]>¦<?pi <p:r>?>¦<e a='/>' b=\"'\"/>¦&lt;é¦\
                 <q xmlns='urn:q' xmlns:p='urn:other'><p:r/></q>",
            );
            let record = format!("<p:r n='{n}' xml:id='i{n}'><p:v>{n}</p:v>{extra}</p:r>");
            records += gap;
            records += &match is_grouped {
                true => format!("<p:g k='{n:02}'>{}<end/></p:g>", list(2, gap, |_| record.clone())),
                false => record,
            };
            records += self.mostly("", 60, "<p:note>b,a</p:note>¦text¦<!-- c -->¦<Fault/>");
        }
        let asides = format!(
            "<p:count>{count}</p:count>¦<p:count>many</p:count>¦<p:head>now</p:head>¦words¦\
             <p:tail total='{count}'>t</p:tail>¦<p:note>a,b</p:note><x/><y z='1'/>¦<!-- c -->"
        );
        let [a, b, c, d] = [(); 4].map(|()| self.mostly("", 3, &asides));
        let children = format!("{b}{records}{gap}{c}");
        let list = format!("{a}<p:list unit='1' xmlns:u='urn:u'>{children}</p:list>{d}");
        let soap = |content: String| {
            format!("<s:Envelope xmlns:s='{SOAP}' xmlns:p='urn:p'>{content}</s:Envelope>")
        };
        let header = self.mostly(
            "",
            3,
            "<s:Header><MessageID>urn:uuid:1</MessageID></s:Header>¦\
             <s:Header><Security><Timestamp/><Signature/></Security></s:Header>",
        );
        match self.below(8) {
            0 => soap(format!("{header}<s:Body>{children}</s:Body>")),
            1 => soap(format!("<s:Header>{list}</s:Header><s:Body/>")),
            2 | 3 => soap(format!("{header}<s:Body>{list}</s:Body>")),
            _ => format!("<?xml version='1.0'?>\n<top xmlns:p='urn:p'>{list}</top><!-- z -->\n"),
        }
    }

    /// Drops, repeats or inserts a little text, which may or may not leave the reply readable.
    pub(crate) fn damage(&mut self, sample: Sample) -> Sample {
        let mut text = sample.text().to_owned();
        let start = text.floor_char_boundary(self.below(text.len() + 1));
        let end = text.floor_char_boundary(start + self.below(12));
        let insert = self.any(
            "<¦>¦&¦\"¦'¦]]>¦<a>¦</a>¦<a/>¦<z:a/>¦<!DOCTYPE a>¦<!--¦<!-->¦<?a¦<?xml ?>¦\u{1}¦ ¦,¦\n¦\
             [¦}¦\\¦9¦\u{FEFF}",
        );
        match self.below(5) {
            0 => text.replace_range(start..end, ""),
            1 => text.insert_str(start, &sample.text()[start..end]),
            2 if self.below(4) == 0 => text.truncate(start),
            _ => text.insert_str(start, insert),
        }
        sample.with_body(text)
    }
}
