/* Starts a JVM in its own process, without the JDK's launcher. Its arguments are libjvm.so, a class, that class's
   argument, and the JVM's options. */
#include "common.h"
#include <dlfcn.h>
#include <jni.h>

int main(int argc, char **argv) {
    jint (*create)(JavaVM **, JNIEnv **, JavaVMInitArgs *) = dlsym(dlopen(argv[1], RTLD_NOW), "JNI_CreateJavaVM");
    JavaVMOption options[8];
    JavaVMInitArgs arguments = {.version = JNI_VERSION_1_8, .nOptions = argc - 4, .options = options};
    CHECK(create && argc - 4 <= 8);
    for (int i = 4; i < argc; i++) options[i - 4].optionString = argv[i];
    JavaVM *vm;
    JNIEnv *java;
    OK(create(&vm, &java, &arguments));
    jclass program = (*java)->FindClass(java, argv[2]), string = (*java)->FindClass(java, "java/lang/String");
    jmethodID start = (*java)->GetStaticMethodID(java, program, "main", "([Ljava/lang/String;)V");
    (*java)->CallStaticVoidMethod(java, program, start, (*java)->NewObjectArray(java, 1, string, (*java)->NewStringUTF(java, argv[3])));
    return (*vm)->DestroyJavaVM(vm);
}
