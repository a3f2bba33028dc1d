# Builds build/worker.jar against Debian's libraries.
JAR_DIRECTORY ?= /usr/share/java
TCNATIVE ?= $(firstword $(wildcard /usr/lib/*/jni/libnetty-tcnative.so))
LIBRARIES := grpc-api grpc-context grpc-core grpc-netty grpc-protobuf grpc-protobuf-lite grpc-stub \
	protobuf guava perfmark-api geronimo-annotation-1.3-spec \
	netty-buffer netty-codec netty-codec-http netty-codec-http2 netty-common netty-handler \
	netty-handler-proxy netty-resolver netty-tcnative netty-transport
JARS := $(LIBRARIES:%=$(JAR_DIRECTORY)/%.jar)
JAVAC := javac -d build/classes -classpath build/classes:$(subst $() ,:,$(JARS))

build/worker.jar: build/generated build/classes/META-INF/native/libnetty_tcnative.so $(wildcard src/*.java)
	$(JAVAC) src/*.java
	printf '%s\n' 'Class-Path: ' $(JARS:%='  %') > build/manifest
	jar --create --file $@ --manifest build/manifest --main-class Worker -C build/classes .

build/generated: ../../proto/aega/v1/study_service.proto
	mkdir -p build/src
	protoc --proto_path=../../proto --java_out=build/src --grpc-java_out=build/src \
		--plugin=protoc-gen-grpc-java=$$(command -v grpc_java_plugin) $<
	$(JAVAC) build/src/aega/v1/*.java
	touch $@

# Debian's Netty can offer HTTP/2 over TLS only through OpenSSL, and seeks the binding under this name.
build/classes/META-INF/native/libnetty_tcnative.so:
	@test -n "$(TCNATIVE)" || { echo "install libnetty-tcnative-jni"; exit 1; }
	install -D $(TCNATIVE) $@
