<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:e="urn:extensions" extension-element-prefixes="e">
  <note:about xmlns:note="urn:notes">Elements like this one are data.</note:about>
  <xsl:template match="/">
    <xsl:if test="not(//place)"><xsl:message terminate="yes">no places</xsl:message></xsl:if>
    <xsl:message>checked <xsl:value-of select="count(//place)"/></xsl:message>
    <out key="{function-available('key')}" other="{function-available('e:nothing')}" if="{element-available('xsl:if')}"
        later="{element-available('xsl:for-each-group')}" version="{system-property('xsl:version') = 1}"
        unknown="{system-property('e:nothing')}" entity="{unparsed-entity-uri('logo')}"/>
  </xsl:template>
</xsl:stylesheet>
