#!/system/bin/sh
# shellcheck shell=sh
# Starts an Android app under Dimmunix. It belongs in the APK's lib/ABI/, beside libdimmunix.so, and needs
# Unix line ends. Android gives it the command that starts the app.

here=${0%/*}
case $0 in
/*) ;;
*/*) here=$PWD/$here ;;
*) here=$PWD ;;
esac

# The install folder is PACKAGE-RANDOM/lib/ABI. A process can have another name than its package.
package=${here%/lib/*}
package=${package##*/}
package=${package%%-*}
process=
for argument in "$@"; do
    case $argument in --nice-name=*) process=${argument#*=} ;; esac
done
user=$((${USER_ID:-$(id -u 2>/dev/null || echo 0)} / 100000))
data=
for name in "$package" "${process%%:*}"; do
    for base in /data/user /data/user_de /mnt/expand/*/user; do
        [ -z "$data" ] && [ -n "$name" ] && [ -w "$base/$user/$name" ] && data=$base/$user/$name
    done
done

# Settings are read, never run. Those in the app's data override those in the APK.
return_key=$(printf '\r' 2>/dev/null || print -n '\r')
for settings in "$here/dimmunix.conf" "${data:-$here}/files/dimmunix.conf"; do
    [ -r "$settings" ] || continue
    while read -r line || [ -n "$line" ]; do
        line=${line%"$return_key"}
        case ${line%%DIMMUNIX_*} in *"#"*) continue ;; esac
        case $line in *DIMMUNIX_*=*) line=DIMMUNIX_${line#*DIMMUNIX_} ;; *) continue ;; esac
        name=${line%%=*} value=${line#*=}
        name=${name%% *} value=${value# }
        case $name in *[!A-Z_]*) continue ;; esac
        case $name=$value in
        *=/* | *= | DIMMUNIX_LOG=stderr | DIMMUNIX_LOG=syslog | DIMMUNIX_LOG=logcat) ;;
        DIMMUNIX_EFFECTS=* | DIMMUNIX_VENDOR_HISTORY=*) value=${settings%/*}/$value ;;
        DIMMUNIX_HISTORY=* | DIMMUNIX_LOG=* | DIMMUNIX_RECORD=* | DIMMUNIX_REPLAY=*) value=${data:-$here}/files/$value ;;
        esac
        export "$name=$value"
    done <"$settings"
done

# A wrapped app is not forked from the zygote, so it needs the debugger's flags itself.
program=$1
shift
level=$(getprop ro.build.version.sdk 2>/dev/null)
case $level in
"" | *[!0-9]*) level=0 ;;
27) set -- -Xrunjdwp:transport=dt_android_adb,suspend=n,server=y -Xcompiler-option --debuggable "$@" ;;
28) set -- -XjdwpProvider:adbconnection -XjdwpOptions:suspend=n,server=y -Xcompiler-option --debuggable "$@" ;;
*) set -- -XjdwpProvider:adbconnection -XjdwpOptions:suspend=n,server=y "$@" ;;
esac

warn() { log -p w -t dimmunix "$1" 2>/dev/null || echo "dimmunix: warning: $1" >&2; }

# A preload that is missing, or of another bitness, is fatal. So nothing else runs after it is set, and
# the library takes itself out of the variable before the app can start a child.
if [ -r "$here/libdimmunix.so" ] && [ -s "$here/libdimmunix.so" ]; then
    case ${DIMMUNIX_JAVA:-} in
    1 | [Tt][Rr][Uu][Ee] | [Oo][Nn] | [Yy][Ee][Ss])
        if [ "$level" -lt 28 ]; then
            warn "Java's locks are not covered: that needs Android 9 or later"
        else
            [ "$level" = 28 ] || set -- -Xcompiler-option --debuggable "$@"
            # ART would cut a path at the = that an install folder has. The loader knows the preload by this name.
            set -- -Xplugin:libopenjdkjvmti.so -agentpath:libdimmunix.so "$@"
        fi
        ;;
    esac
    [ -z "$data" ] || export DIMMUNIX_HISTORY="${DIMMUNIX_HISTORY:-$data/files/dimmunix.history}"
    export DIMMUNIX_INHERIT="${DIMMUNIX_INHERIT:-0}"
    export LD_PRELOAD="$here/libdimmunix.so${LD_PRELOAD:+:$LD_PRELOAD}"
else
    warn "$here/libdimmunix.so is missing, so the app starts unprotected"
fi
exec "$program" "$@"
