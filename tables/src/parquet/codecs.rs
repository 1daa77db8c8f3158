//! Decompressing a page into no more than the size that it declares.

use std::io::Read;

use crate::error::Error;

/// Fills `out` exactly. `codec` is a `CompressionCodec` of `parquet.thrift`.
pub(super) fn decompress(codec: u64, input: &[u8], out: &mut [u8]) -> Result<(), Error> {
    let filled = match codec {
        _ if out.is_empty() => true,
        0 => fill(input, out),
        1 => snap::raw::Decoder::new().decompress(input, out).ok() == Some(out.len()),
        2 => fill(flate2::read::MultiGzDecoder::new(input), out),
        4 => fill(brotli_decompressor::Decompressor::new(input, 1 << 16), out),
        // Hadoop frames the blocks of this codec, and other writers do not.
        5 => hadoop_lz4(input, out).is_some() || lz4(input, out),
        6 => zstd::bulk::decompress_to_buffer(input, out).ok() == Some(out.len()),
        7 => lz4(input, out),
        _ => {
            let remedy = "write it with snappy, zstd, gzip, lz4 or brotli";
            return Err(Error::new(format!("the file is compressed with LZO or an unknown codec; {remedy}")));
        }
    };
    filled.then_some(()).ok_or_else(|| Error::corrupt("a page does not decompress to its size"))
}

fn fill(mut decoder: impl Read, out: &mut [u8]) -> bool {
    decoder.read_exact(out).is_ok() && matches!(decoder.read(&mut [0]), Ok(0))
}

fn lz4(input: &[u8], out: &mut [u8]) -> bool {
    lz4_flex::block::decompress_into(input, out).ok() == Some(out.len())
}

fn hadoop_lz4(mut input: &[u8], mut out: &mut [u8]) -> Option<()> {
    while !out.is_empty() {
        let (expanded, rest) = input.split_first_chunk()?;
        let (compressed, rest) = rest.split_first_chunk()?;
        let (block, rest) = rest.split_at_checked(u32::from_be_bytes(*compressed) as usize)?;
        let (target, unfilled) = out.split_at_mut_checked(u32::from_be_bytes(*expanded) as usize)?;
        lz4(block, target).then_some(())?;
        (input, out) = (rest, unfilled);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lz4_is_read_with_and_without_hadoops_frames() {
        let block = b"\x30abc";
        let frame = [&[0, 0, 0, 3, 0, 0, 0, 4], &block[..]].concat();
        let mut out = [0; 6];
        decompress(5, &frame.repeat(2), &mut out).unwrap();
        assert_eq!(&out, b"abcabc");
        decompress(5, block, &mut out[1..4]).unwrap();
        assert_eq!(&out, b"aabcbc");
    }

    #[test]
    fn a_page_may_not_expand_past_its_size() {
        let mut bomb = Vec::new();
        flate2::read::GzEncoder::new(&[0; 4096][..], flate2::Compression::fast()).read_to_end(&mut bomb).unwrap();
        assert!(decompress(2, &bomb, &mut [0; 4096]).is_ok());
        assert!(decompress(2, &bomb, &mut [0; 4095]).is_err());
    }
}
