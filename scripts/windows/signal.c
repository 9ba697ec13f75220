// SIG_GET asks for the present handler, but Wine 8 installs it as one. So swap the handler out and back.
#include <signal.h>
#include <windows.h>

typedef void (*SignalHandler)(int);
typedef SignalHandler (*Install)(int, SignalHandler);

SignalHandler __wrap_signal(int which, SignalHandler wanted) {
    const Install install = (Install)GetProcAddress(LoadLibraryA("ucrtbase"), "signal");
    if (wanted != SIG_GET) return install(which, wanted);
    const SignalHandler present = install(which, SIG_IGN);
    install(which, present);
    return present;
}
