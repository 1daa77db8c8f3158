//! Records and numbers as the CEL interpreter holds them.

use std::{any::Any, cmp::Ordering, collections::HashMap};

use cel::common::{
    types::{CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelString, CelUInt, Kind, Type},
    value::{StaticVal, Val},
};
use serde_json::Value as Json;

use super::number::Number;

static WIDE_TYPE: Type = Type::simple_type(Kind::Opaque, "large number");

/// A number that none of CEL's own types holds exactly.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wide(pub(super) Number);

impl Val for Wide {
    fn get_type(&self) -> &Type {
        &WIDE_TYPE
    }

    fn cel_type() -> &'static Type {
        &WIDE_TYPE
    }

    fn equals(&self, other: &dyn Val) -> bool {
        number_of(other).is_some_and(|other| self.0.compare(other) == Some(Ordering::Equal))
    }

    fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v>
    where
        Self: 'v,
    {
        Box::new(*self)
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}

impl StaticVal for Wide {}

pub(super) fn number_of(value: &dyn Val) -> Option<Number> {
    (value.downcast_ref::<CelInt>().map(|it| Number::Whole((*it.inner()).into())))
        .or_else(|| value.downcast_ref::<CelDouble>().map(|it| Number::Decimal(*it.inner())))
        .or_else(|| value.downcast_ref::<CelUInt>().map(|it| Number::Whole((*it.inner()).into())))
        .or_else(|| value.downcast_ref::<Wide>().map(|it| it.0))
}

pub(super) fn text_in(value: &dyn Val) -> Option<&str> {
    value.downcast_ref::<CelString>().map(CelString::inner)
}

/// In the first of `int`, `uint` and [`Wide`] that holds it.
pub(super) fn from_number<'v>(number: Number) -> Box<dyn Val + 'v> {
    match number {
        Number::Decimal(decimal) => Box::new(CelDouble::from(decimal)),
        Number::Whole(whole) => match (i64::try_from(whole), u64::try_from(whole)) {
            (Ok(signed), _) => Box::new(CelInt::from(signed)),
            (_, Ok(unsigned)) => Box::new(CelUInt::from(unsigned)),
            _ => Box::new(Wide(number)),
        },
        Number::Spelled(_) => Box::new(Wide(number)),
    }
}

pub(super) fn from_json<'v>(value: Json) -> Box<dyn Val + 'v> {
    match value {
        Json::Null => Box::new(CelNull),
        Json::Bool(flag) => Box::new(CelBool::from(flag)),
        Json::Number(number) => {
            let number = Number::read(number.as_str()).filter(|number| number.rounded().is_finite());
            from_number(number.unwrap_or(Number::Decimal(f64::NAN)))
        }
        Json::String(text) => Box::new(CelString::from(text)),
        Json::Array(items) => Box::new(CelList::from(Vec::from_iter(items.into_iter().map(from_json)))),
        Json::Object(fields) => {
            let fields = fields.into_iter().map(|(name, value)| (CelMapKey::from(name), from_json(value)));
            Box::new(CelMap::from(HashMap::from_iter(fields)))
        }
    }
}
