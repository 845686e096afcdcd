//! Reads fields by name, and names objects. None of this loads a class, initializes one or runs Java code.

use super::handles::{Field, Jvm, Object};
use crate::bytecode::class_file::STATIC;
use alloc::format;
use alloc::string::String;
use core::iter::successors;

impl Jvm {
    /// The field, and the class among `class` and its superclasses that declares it. `kinds` has the letters with
    /// which its descriptor may begin.
    pub fn field(self, class: Object, name: &str, kinds: &str, is_static: bool) -> Option<(Object, Field)> {
        successors(Some(class), |&class| self.superclass(class)).find_map(|class| {
            let fits = |&field: &Field| {
                let (own, descriptor) = self.ti.field_name(class, field);
                own == name
                    && descriptor.starts_with(|first| kinds.contains(first))
                    && (self.ti.field_access(class, field) & STATIC != 0) == is_static
            };
            Some((class, self.ti.fields(class).into_iter().find(fits)?))
        })
    }

    /// `None` if the field is null, or is not there.
    pub fn read(self, object: Object, name: &str) -> Option<Object> {
        self.object_field(object, self.field(self.class_of(object), name, "L[", false)?.1)
    }

    pub fn read_static(self, class: Object, name: &str) -> Option<Object> {
        self.field(class, name, "L[", true).and_then(|(class, field)| self.static_object_field(class, field))
    }

    pub fn read_int(self, object: Object, name: &str) -> Option<i32> {
        Some(self.int_field(object, self.field(self.class_of(object), name, "I", false)?.1))
    }

    pub fn class_name_of(self, object: Object) -> String {
        self.ti.class_name(self.class_of(object))
    }

    /// As `Object.toString` would name it, or as in `Bank.class`.
    pub fn describe(self, object: Object) -> String {
        match self.class_name_of(object) {
            class if class == "java/lang/Class" => self.ti.class_name(object).replace('/', ".") + ".class",
            class => format!("{}@{:x}", class.replace('/', "."), self.ti.identity_hash(object)),
        }
    }
}
