//! Reading Thrift's compact protocol, without allocating for any length that it declares.

use crate::{error::Error, limits::NESTING};

/// The type that a value is marked with.
pub(super) type Wire = u8;

const TRUE: Wire = 1;
const FALSE: Wire = 2;
const BYTE: Wire = 3;
const I16: Wire = 4;
const I64: Wire = 6;
const DOUBLE: Wire = 7;
const BINARY: Wire = 8;
pub(super) const LIST: Wire = 9;
const SET: Wire = 10;
const MAP: Wire = 11;
const STRUCT: Wire = 12;
const UUID: Wire = 13;

/// The bytes that are still to be read.
pub(super) struct Input<'a>(pub &'a [u8]);

fn malformed() -> Error {
    Error::corrupt("its metadata is malformed")
}

fn expect(matches: bool) -> Result<(), Error> {
    matches.then_some(()).ok_or_else(malformed)
}

impl<'a> Input<'a> {
    pub(super) fn take(&mut self, count: u64) -> Result<&'a [u8], Error> {
        let split = usize::try_from(count).ok().and_then(|count| self.0.split_at_checked(count));
        let (taken, rest) = split.ok_or_else(|| Error::corrupt("it declares more bytes than it has"))?;
        self.0 = rest;
        Ok(taken)
    }

    fn byte(&mut self) -> Result<u8, Error> {
        Ok(self.take(1)?[0])
    }

    pub(super) fn varint(&mut self) -> Result<u64, Error> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(malformed())
    }

    /// An integer that may not be negative.
    pub(super) fn count(&mut self, wire: Wire) -> Result<u64, Error> {
        u64::try_from(self.integer(wire)?).map_err(|_| malformed())
    }

    pub(super) fn integer(&mut self, wire: Wire) -> Result<i64, Error> {
        expect((I16..=I64).contains(&wire))?;
        let zigzag = self.varint()?;
        Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    pub(super) fn flag(&self, wire: Wire) -> Result<bool, Error> {
        expect(matches!(wire, TRUE | FALSE)).map(|()| wire == TRUE)
    }

    pub(super) fn binary(&mut self, wire: Wire) -> Result<&'a [u8], Error> {
        expect(wire == BINARY)?;
        let length = self.varint()?;
        self.take(length)
    }

    /// Reads a struct. `field` is given each field's id and type, and must read or skip its value.
    pub(super) fn fields(
        &mut self,
        mut field: impl FnMut(&mut Self, i64, Wire) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut id = 0_i64;
        loop {
            let byte = self.byte()?;
            id = match byte >> 4 {
                _ if byte == 0 => return Ok(()),
                0 => self.integer(I16)?,
                step => id.saturating_add(step.into()),
            };
            field(self, id, byte & 0xf)?;
        }
    }

    fn list_header(&mut self) -> Result<(u64, Wire), Error> {
        let byte = self.byte()?;
        let length = if byte >> 4 == 0xf { self.varint()? } else { u64::from(byte >> 4) };
        expect(length <= self.0.len() as u64).map(|()| (length, byte & 0xf))
    }

    /// The length of the list of structs that begins here.
    pub(super) fn structs(&mut self, wire: Wire) -> Result<u64, Error> {
        expect(wire == LIST)?;
        let (length, item) = self.list_header()?;
        expect(item == STRUCT || length == 0).map(|()| length)
    }

    pub(super) fn skip(&mut self, wire: Wire) -> Result<(), Error> {
        self.skip_within(wire, NESTING)
    }

    fn skip_within(&mut self, wire: Wire, depth: usize) -> Result<(), Error> {
        let depth = depth.checked_sub(1).ok_or_else(malformed)?;
        // A boolean is its field's type, but takes a byte as an item.
        let item = |wire| if matches!(wire, TRUE | FALSE) { BYTE } else { wire };
        match wire {
            TRUE | FALSE => Ok(()),
            BYTE => self.take(1).map(drop),
            I16..=I64 => self.varint().map(drop),
            DOUBLE => self.take(8).map(drop),
            UUID => self.take(16).map(drop),
            BINARY => self.binary(wire).map(drop),
            LIST | SET => {
                let (length, wire) = self.list_header()?;
                (0..length).try_for_each(|_| self.skip_within(item(wire), depth))
            }
            MAP => {
                let length = self.varint()?;
                let wires = if length == 0 { 0 } else { self.byte()? };
                (0..length).try_for_each(|_| {
                    self.skip_within(item(wires >> 4), depth)?;
                    self.skip_within(item(wires & 0xf), depth)
                })
            }
            STRUCT => self.fields(|input, _, wire| input.skip_within(wire, depth)),
            _ => Err(malformed()),
        }
    }
}
