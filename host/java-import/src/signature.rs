//! Types, from the generic signatures and the descriptors of class files.

use std::collections::HashMap;

use farcall_bindgen::java::{JavaType, Primitive};

use crate::classes::OBJECT;

const MAX_DEPTH: usize = 16;

/// What type variables stand for.
pub(crate) type Variables = HashMap<String, JavaType>;

/// A signature that is being read. A variable that is not known stands for its bound, or for `Object`.
pub(crate) struct Signature<'a> {
    rest: &'a str,
    pub(crate) variables: Variables,
}

impl<'a> Signature<'a> {
    pub(crate) fn new(text: &'a str, variables: &Variables) -> Self {
        Self { rest: text, variables: variables.clone() }
    }

    /// Reads a class's or a method's own variables, if it has any, and gives them these `arguments`.
    pub(crate) fn declare(&mut self, arguments: &[JavaType]) -> Option<()> {
        let (mut arguments, has_any) = (arguments.iter(), self.eat('<'));
        while has_any && !self.eat('>') {
            let (name, mut bounds) = (self.until(&[':'])?, Vec::new());
            self.variables.remove(name);
            while self.eat(':') {
                bounds.extend(if self.rest.starts_with(':') { None } else { Some(self.ty(0)?) });
            }
            let given = arguments.next().filter(|it| **it != class(OBJECT));
            self.variables.insert(name.to_owned(), given.or(bounds.first())?.clone());
        }
        Some(())
    }

    /// The parameters and the result of a method.
    pub(crate) fn method(&mut self) -> Option<(Vec<JavaType>, Option<JavaType>)> {
        self.declare(&[])?;
        self.eat('(').then_some(())?;
        let mut params = Vec::new();
        while !self.eat(')') {
            params.push(self.ty(0)?);
        }
        Some((params, if self.eat('V') { None } else { Some(self.ty(0)?) }))
    }

    /// All the types that are left, such as a class's supertypes.
    pub(crate) fn types(&mut self) -> Vec<JavaType> {
        std::iter::from_fn(|| self.ty(0)).collect()
    }

    fn ty(&mut self, depth: usize) -> Option<JavaType> {
        let first = self.rest.chars().next().filter(|_| depth < MAX_DEPTH)?;
        self.eat(first);
        match first {
            '[' => Some(JavaType::Array(self.ty(depth + 1)?.into())),
            '+' => self.ty(depth + 1),
            '-' => self.ty(depth + 1).map(|_| class(OBJECT)),
            '*' => Some(class(OBJECT)),
            'T' => {
                let name = self.until(&[';'])?;
                self.eat(';');
                Some(self.variables.get(name).cloned().unwrap_or_else(|| class(OBJECT)))
            }
            'L' => {
                let mut name = String::new();
                loop {
                    name += &self.until(&['<', '.', ';'])?.replace('/', ".");
                    let (mut arguments, has_any) = (Vec::new(), self.eat('<'));
                    while has_any && !self.eat('>') {
                        arguments.push(self.ty(depth + 1)?);
                    }
                    if !self.eat('.') {
                        return self.eat(';').then_some(JavaType::Class(name, arguments));
                    }
                    name.push('$');
                }
            }
            code => Primitive::from_code(code.try_into().ok()?).map(JavaType::Primitive),
        }
    }

    fn eat(&mut self, mark: char) -> bool {
        self.rest.strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, marks: &[char]) -> Option<&'a str> {
        let text;
        (text, self.rest) = self.rest.split_at(self.rest.find(marks)?);
        Some(text)
    }
}

pub(crate) fn class(name: &str) -> JavaType {
    JavaType::Class(name.to_owned(), Vec::new())
}

#[cfg(test)]
mod tests {
    use farcall_wire::arbitrary::seeded;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_variable_stands_for_what_it_is_given_or_else_for_its_bound() {
        let given = Variables::from([("K".to_owned(), class("a.Key"))]);
        let text = "<T::La/Task<TT;>;:La/Other;>(TK;[TT;La/Box<*>.In<+TK;>;)I";
        let (params, result) = Signature::new(text, &given).method().unwrap();
        let task = JavaType::Class("a.Task".into(), vec![class(OBJECT)]);
        let inner = JavaType::Class("a.Box$In".into(), vec![class("a.Key")]);
        assert_eq!(params, [class("a.Key"), JavaType::Array(task.into()), inner]);
        assert_eq!(result, Some(JavaType::Primitive(Primitive::Int)));
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn a_method_that_is_read_has_the_descriptor_of_its_erasure(text in r"(<T:[LT:;a/]{0,6}>)?\([LTIJ\[;<>*+.aé/]{0,12}\)[VI]") {
            if let Some((params, _)) = Signature::new(&text, &Variables::new()).method() {
                let erased = format!("({})V", String::from_iter(params.iter().map(JavaType::descriptor)));
                let (again, _) = Signature::new(&erased, &Variables::new()).method().unwrap();
                prop_assert_eq!(again.len(), params.len());
            }
        }
    }
}
