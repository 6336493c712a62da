//! Reads a pattern by RE2's grammar, and writes it out again for the `regex` crate.

use regex::bytes::Regex;

use super::PatternError;

/// RE2's limit on a count, and on the product of nested counts.
const MAX_REPETITIONS: usize = 1000;

const POSIX_CLASSES: &str = "alnum alpha ascii blank cntrl digit graph lower print punct space upper word xdigit";

/// What RE2 takes after `\p`, exactly. `regex` also takes other properties and spellings.
const UNICODE_CLASSES: &str = "\
    Any Cc Cf Co L Ll Lm Lo Lt Lu M Mc Me Mn N Nd Nl No P Pc Pd Pe Pf Pi Po Ps S Sc Sk Sm So Z Zl Zp Zs Adlam Ahom \
    Anatolian_Hieroglyphs Arabic Armenian Avestan Balinese Bamum Bassa_Vah Batak Bengali Bhaiksuki Bopomofo Brahmi \
    Braille Buginese Buhid Canadian_Aboriginal Carian Caucasian_Albanian Chakma Cham Cherokee Chorasmian Common \
    Coptic Cuneiform Cypriot Cypro_Minoan Cyrillic Deseret Devanagari Dives_Akuru Dogra Duployan \
    Egyptian_Hieroglyphs Elbasan Elymaic Ethiopic Georgian Glagolitic Gothic Grantha Greek Gujarati Gunjala_Gondi \
    Gurmukhi Han Hangul Hanifi_Rohingya Hanunoo Hatran Hebrew Hiragana Imperial_Aramaic Inherited \
    Inscriptional_Pahlavi Inscriptional_Parthian Javanese Kaithi Kannada Katakana Kawi Kayah_Li Kharoshthi \
    Khitan_Small_Script Khmer Khojki Khudawadi Lao Latin Lepcha Limbu Linear_A Linear_B Lisu Lycian Lydian Mahajani \
    Makasar Malayalam Mandaic Manichaean Marchen Masaram_Gondi Medefaidrin Meetei_Mayek Mende_Kikakui \
    Meroitic_Cursive Meroitic_Hieroglyphs Miao Modi Mongolian Mro Multani Myanmar Nabataean Nag_Mundari Nandinagari \
    New_Tai_Lue Newa Nko Nushu Nyiakeng_Puachue_Hmong Ogham Ol_Chiki Old_Hungarian Old_Italic Old_North_Arabian \
    Old_Permic Old_Persian Old_Sogdian Old_South_Arabian Old_Turkic Old_Uyghur Oriya Osage Osmanya Pahawh_Hmong \
    Palmyrene Pau_Cin_Hau Phags_Pa Phoenician Psalter_Pahlavi Rejang Runic Samaritan Saurashtra Sharada Shavian \
    Siddham SignWriting Sinhala Sogdian Sora_Sompeng Soyombo Sundanese Syloti_Nagri Syriac Tagalog Tagbanwa Tai_Le \
    Tai_Tham Tai_Viet Takri Tamil Tangsa Tangut Telugu Thaana Thai Tibetan Tifinagh Tirhuta Toto Ugaritic Vai \
    Vithkuqi Wancho Warang_Citi Yezidi Yi Zanabazar_Square";

/// A pattern in the `regex` crate's syntax.
#[derive(Default)]
pub(super) struct Translation {
    pub output: String,
    /// The sum of its counted repetitions.
    pub repeats: usize,
    /// The literal characters that follow a leading `^`, if every match begins with them.
    pub start: String,
    /// Where the last of those characters is written in `output`.
    pub last_of_start: usize,
}

pub(super) fn translate(re2: &str) -> Result<Translation, PatternError> {
    let mut translator = Translator { rest: re2, output: String::with_capacity(re2.len()), repeats: 0 };
    let (start, last_of_start) = translator.literal_start()?;
    let has_alternatives = translator.pattern()?;
    let Translator { output, repeats, .. } = translator;
    let whole = Translation { output, repeats, ..Translation::default() };
    Ok(if has_alternatives { whole } else { Translation { start, last_of_start, ..whole } })
}

struct Translator<'a> {
    rest: &'a str,
    output: String,
    repeats: usize,
}

impl<'a> Translator<'a> {
    /// Translates a leading `^` and the plain characters after it. Returns them, and where the last one was written.
    fn literal_start(&mut self) -> Result<(String, usize), PatternError> {
        let (mut start, mut last) = (String::new(), 0);
        if !self.eat("^") && !self.eat(r"\A") {
            return Ok((start, last));
        }
        self.output.push('^');
        loop {
            let mut ahead = self.rest.chars();
            let is_plain = match ahead.next() {
                Some('\\') => ahead.next().is_some_and(|escaped| escaped.is_ascii_punctuation()),
                next => next.is_some_and(|character| !"^$.|()[{*+?".contains(character)),
            };
            // An operator also reaches back over an empty quotation.
            let may_repeat = ["*", "+", "?", "{", r"\Q"].iter().any(|sign| ahead.as_str().starts_with(sign));
            if !is_plain || may_repeat {
                return Ok((start, last));
            }
            let character = self.literal_char()?;
            start.push(character);
            last = self.output.len();
            self.write_literal(character);
        }
    }

    /// Translates all that is left. Returns whether it has a `|` outside every group.
    fn pattern(&mut self) -> Result<bool, PatternError> {
        let mut has_alternatives = false;
        // The largest product of counts in the last item, in the open group, and in those around it.
        let (mut item, mut group, mut outer) = (1, 1, Vec::new());
        while !self.rest.is_empty() {
            if let Some((operator, count)) = self.repetition() {
                // Laziness does not change whether a pattern matches.
                self.eat("?");
                if self.repetition().is_some() {
                    return Err(PatternError::Unsupported("a repetition of a repetition, such as ++"));
                }
                item = count.max(1).saturating_mul(item);
                if item > MAX_REPETITIONS {
                    return Err(PatternError::Unsupported("more than 1000 repetitions"));
                }
                group = group.max(item);
                self.repeats += count;
                self.output.push_str(operator);
            } else if self.eat("(") {
                if self.group_start()? {
                    outer.push(std::mem::replace(&mut group, 1));
                }
            } else if self.eat(")") {
                item = group;
                group = group.max(outer.pop().unwrap_or(1));
                self.output.push(')');
            } else if !self.eat(r"\Q\E") {
                item = 1;
                has_alternatives |= outer.is_empty() && self.rest.starts_with('|');
                self.item()?;
            }
        }
        Ok(has_alternatives)
    }

    /// Takes an operator, with its largest count. A `{` that starts none is itself.
    fn repetition(&mut self) -> Option<(&'a str, usize)> {
        if let Some((_, operator)) = [("*", "*"), ("+", "+"), ("?", "{0,1}")].iter().find(|(sign, _)| self.eat(sign)) {
            return Some((operator, 0));
        }
        let end = self.rest.strip_prefix('{')?.bytes().take(20).position(|byte| byte == b'}')? + 1;
        let (least, most) = self.rest[1..end].split_once(',').unwrap_or((&self.rest[1..end], ""));
        let number = |digits: &str| {
            digits.parse::<usize>().ok().filter(|number| digits.len() < 10 && number.to_string() == digits)
        };
        let count = number(least)?.max(if most.is_empty() { 0 } else { number(most)? });
        Some((self.take(end + 1), count))
    }

    /// Translates what follows a `(`. False when it only sets flags.
    fn group_start(&mut self) -> Result<bool, PatternError> {
        if ["?=", "?!", "?<=", "?<!"].iter().any(|start| self.eat(start)) {
            return Err(invalid("RE2 cannot look ahead or behind"));
        }
        if self.eat("?P<") || self.eat("?<") {
            let name =
                self.until(">").filter(|name| !name.is_empty()).ok_or_else(|| invalid("a group lacks its name"))?;
            if !name
                .chars()
                .all(|character| character.is_alphabetic() || character.is_ascii_digit() || character == '_')
            {
                return Err(PatternError::Unsupported("punctuation in a group's name"));
            }
        } else if self.eat("?") {
            let flags =
                self.take(self.rest.find(|character| !"imsUxuR-".contains(character)).unwrap_or(self.rest.len()));
            if flags.contains(['x', 'u', 'R']) {
                return Err(PatternError::Unsupported("flags other than i, m, s and U"));
            }
            let end = self.next_char().filter(|end| [':', ')'].contains(end)).ok_or_else(|| invalid("unknown flag"))?;
            self.output.push_str(&format!("(?{flags}{end}"));
            return Ok(end == ':');
        }
        self.output.push_str("(?:");
        Ok(true)
    }

    fn item(&mut self) -> Result<(), PatternError> {
        const SPECIAL: [(&str, &str); 9] = [
            (".", "."),
            ("^", "^"),
            ("$", "$"),
            ("|", "|"),
            (r"\A", r"\A"),
            (r"\z", r"\z"),
            (r"\b", r"(?-u:\b)"),
            (r"\B", r"(?-u:\B)"),
            (r"\C", "(?s-u:.)"),
        ];
        if let Some((_, output)) = SPECIAL.iter().find(|(sign, _)| self.eat(sign)) {
            self.output.push_str(output);
        } else if self.eat(r"\Q") {
            let quoted = self.until(r"\E").unwrap_or_else(|| self.take(self.rest.len()));
            self.output.push_str(&regex::escape(quoted));
        } else if self.eat("[") {
            self.class()?;
        } else if !self.named_class()? {
            let character = self.literal_char()?;
            self.write_literal(character);
        }
        Ok(())
    }

    /// Translates what follows a `[`. Only the hyphen of a range is left unescaped.
    fn class(&mut self) -> Result<(), PatternError> {
        let start = if self.eat("^") { "[^" } else { "[" };
        self.output.push_str(start);
        loop {
            if !self.posix_class()? && !self.named_class()? {
                let first = self.literal_char()?;
                self.write_literal(first);
                if !self.rest.starts_with("-]") && self.eat("-") {
                    let last = match self.literal_char() {
                        Ok(last) if first <= last => last,
                        _ if first == '-' => return Err(PatternError::Unsupported("this range from a hyphen")),
                        last => return Err(last.err().unwrap_or_else(|| invalid("a range runs backwards"))),
                    };
                    self.output.push('-');
                    self.write_literal(last);
                }
            }
            if self.eat("]") {
                self.output.push(']');
                return Ok(());
            }
        }
    }

    /// Takes `[:alpha:]` or the like, if it is next.
    fn posix_class(&mut self) -> Result<bool, PatternError> {
        let Some((name, _)) = self.rest.strip_prefix("[:").and_then(|rest| rest.split_once(":]")) else {
            return Ok(false);
        };
        if !POSIX_CLASSES.split(' ').any(|known| known == name.strip_prefix('^').unwrap_or(name)) {
            return Err(PatternError::Unsupported("this name between [: and :]"));
        }
        let class = self.take(name.len() + 4);
        self.output.push_str(class);
        Ok(true)
    }

    /// Takes `\d`, `\pL` or the like, if it is next. RE2's `\d`, `\s` and `\w` are ASCII.
    fn named_class(&mut self) -> Result<bool, PatternError> {
        let Some(&[b'\\', kind]) = self.rest.as_bytes().first_chunk() else { return Ok(false) };
        if !b"dswp".contains(&kind.to_ascii_lowercase()) {
            return Ok(false);
        }
        self.take(2);
        let mut is_negated = kind.is_ascii_uppercase();
        let members = match kind.to_ascii_lowercase() {
            b'd' => "0-9".to_owned(),
            b's' => r"\t\n\f\r ".to_owned(),
            b'w' => "0-9A-Za-z_".to_owned(),
            _ => {
                let name = if self.eat("{") {
                    is_negated ^= self.eat("^");
                    self.until("}").map(str::to_owned)
                } else {
                    self.next_char().map(String::from)
                };
                unicode_class(&name.unwrap_or_default())?
            }
        };
        self.output.push_str(&format!("[{}{members}]", if is_negated { "^" } else { "" }));
        Ok(true)
    }

    /// One character, plain or escaped.
    fn literal_char(&mut self) -> Result<char, PatternError> {
        let unfinished = || invalid("a class or an escape is unfinished");
        if !self.eat("\\") {
            return self.next_char().ok_or_else(unfinished);
        }
        let code = |digits: &str, radix| {
            let code = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
            code.and_then(char::from_u32).ok_or_else(|| invalid("an escape names no character"))
        };
        match self.rest.bytes().take(3).take_while(|byte| (b'0'..=b'7').contains(byte)).count() {
            0 => {}
            1 if !self.rest.starts_with('0') => return Err(PatternError::Unsupported("a reference to a group")),
            digits => return code(self.take(digits), 8),
        }
        match self.next_char().ok_or_else(unfinished)? {
            'x' if self.eat("{") => code(self.until("}").ok_or_else(unfinished)?, 16),
            'x' if self.rest.is_char_boundary(2) => code(self.take(2), 16),
            'a' => Ok('\x07'),
            'f' => Ok('\x0c'),
            'n' => Ok('\n'),
            'r' => Ok('\r'),
            't' => Ok('\t'),
            'v' => Ok('\x0b'),
            'u' | 'U' => Err(PatternError::Unsupported(r"\u; write \x{…}")),
            'Q' => Err(PatternError::Unsupported(r"\Q in a class")),
            character if character.is_ascii() && !character.is_ascii_alphanumeric() => Ok(character),
            _ => Err(invalid("unknown escape")),
        }
    }

    fn write_literal(&mut self, character: char) {
        // A colon could complete `[:alpha:]`.
        let escaped =
            if character == ':' { r"\:".to_owned() } else { regex::escape(character.encode_utf8(&mut [0; 4])) };
        self.output.push_str(&escaped);
    }

    fn eat(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length);
        taken
    }

    fn next_char(&mut self) -> Option<char> {
        self.rest.chars().next().inspect(|c| self.rest = &self.rest[c.len_utf8()..])
    }

    fn until(&mut self, end: &str) -> Option<&'a str> {
        let before;
        (before, self.rest) = self.rest.split_once(end)?;
        Some(before)
    }
}

fn unicode_class(name: &str) -> Result<String, PatternError> {
    let class = format!(r"\p{{{name}}}");
    match name {
        // RE2 leaves out the unassigned characters.
        "C" => Ok(r"\p{Cc}\p{Cf}\p{Co}".to_owned()),
        _ if UNICODE_CLASSES.split(' ').any(|known| known == name) => Ok(class),
        _ if Regex::new(&class).is_ok() => Err(PatternError::Unsupported(r"this name after \p")),
        _ => Err(invalid("unknown Unicode class")),
    }
}

fn invalid(cause: &str) -> PatternError {
    PatternError::Invalid(cause.to_owned())
}
