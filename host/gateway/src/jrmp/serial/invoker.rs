//! The values of Spring's RMI invoker, which sends every call as one object that names its method.

use farcall_bindgen::java::{Forms, JavaType, Mapped, Method, Primitive, Shape};

use super::{Graph, Item, Writer, graph::View, jdk, text};

/// The one interface of its stubs.
pub(crate) const INTERFACE: &str = "org.springframework.remoting.rmi.RmiInvocationHandler";
pub(crate) const INVOKE: &str =
    "invoke(Lorg/springframework/remoting/support/RemoteInvocation;)Ljava/lang/Object;";
pub(crate) const TARGET_INTERFACE: &str = "getTargetInterfaceName()Ljava/lang/String;";

/// The method of a `RemoteInvocation`, as [`Method::overload`] has it, and its arguments.
pub(crate) fn read_invocation<'a>(graph: &Graph<'a>, item: Item) -> Option<(String, &'a [Item])> {
    let invocation = graph.object(item).filter(|it| it.is(jdk::INVOCATION[0].name))?;
    let array = |name| match invocation.field(name)? {
        Item::Null => Some(&[][..]),
        item => graph.array(item).filter(|items| items.len() <= 255),
    };
    let descriptor = |ty: &Item| {
        let View::Class(name) = graph.view(*ty) else { return None };
        let name = text::read(name)?.replace('.', "/");
        Some(match Primitive::of_keyword(&name) {
            Some(primitive) => char::from(primitive as u8).into(),
            None if name.starts_with('[') => name,
            None => format!("L{name};"),
        })
    };
    let (types, arguments) = (array("parameterTypes")?, array("arguments")?);
    let params = types.iter().map(descriptor).collect::<Option<String>>()?;
    let name = graph.text(invocation.field("methodName")?)?;
    (types.len() == arguments.len()).then(|| (format!("{name:.1000}({params:.10000})"), arguments))
}

/// What an `InvocationTargetException` holds. Anything else stands for itself.
pub(crate) fn target_of(graph: &Graph<'_>, thrown: Item) -> Item {
    let wrapper = graph.object(thrown).filter(|it| it.is(jdk::INVOCATION_TARGET[0].name));
    wrapper.and_then(|it| it.field("target")).unwrap_or(thrown)
}

/// `method` with all its values as objects.
pub(crate) fn boxed(method: &Method) -> Method {
    let mut method = method.clone();
    for Mapped { shape, .. } in method.params.iter_mut().chain(&mut method.returns) {
        if let Shape::Primitive(ty, java) = shape {
            *shape = Shape::Boxed(ty.clone(), *java);
        }
    }
    method
}

impl Writer {
    /// Starts a `RemoteInvocation`. Its arguments follow.
    pub(crate) fn invocation(&mut self, method: &Method, forms: &Forms) {
        self.jdk_object(&jdk::INVOCATION);
        self.string(&method.name);
        self.array("[Ljava.lang.Class;", method.params.len());
        for Mapped { java, .. } in &method.params {
            let name = match java {
                JavaType::Primitive(primitive) => primitive.names().0.to_owned(),
                JavaType::Class(name, _) => name.clone(),
                JavaType::Array(_) => java.descriptor().replace('/', "."),
            };
            self.class_object(&name, forms);
        }
        self.array("[Ljava.lang.Object;", method.params.len());
    }

    /// Starts an `InvocationTargetException`. The method's own exception follows.
    pub(crate) fn invocation_target(&mut self) {
        self.jdk_object(&jdk::INVOCATION_TARGET);
    }
}
